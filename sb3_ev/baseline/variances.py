"""The variance of a batch's gradient is measured per episode played and summed over the policy's parameters."""

import math

import numpy as np
import torch
from torch import Tensor

from sb3_ev.baseline.criteria import Estimate
from sb3_ev.baseline.estimator import Batch, Estimator, plain_gradients
from sb3_ev.baseline.group_choice import GroupChoice
from sb3_ev.gradients.scores import Scores

_ROUNDING_ULPS = 16


def measure_variances(
    estimator: Estimator,
    batch: Batch,
    scores: Scores,
    estimate: Estimate,
    choice: GroupChoice,
    judges_groups: bool,
    is_shown: bool,
) -> dict[str, float]:
    """Return the metrics to log. Each variance costs a pass, so it is taken only to judge the groups or to be shown."""
    judges_groups &= batch.group_size > 1  # One episode without siblings would outweigh the rest.
    if not (judges_groups or is_shown):
        return {}
    variance = group_variance(estimate.gradients.detach(), batch.groups)
    metrics = {}
    if judges_groups:
        # The net is fitted to what siblings leave, so a single episode may be better off without it.
        own = estimator.own_advantages(scores.evaluation.values.detach(), batch)
        discounts = torch.as_tensor(batch.discounts).to(own)
        rivals = (own, torch.as_tensor(batch.targets.residuals).to(own))
        alone = min(variance_alone(scores.gradients(discounts * each), batch.groups) for each in rivals)
        choice.add(variance, alone, int(batch.groups.max()) + 1, len(own))
    if batch.has_siblings and choice.n_groups:
        metrics["train/group_variance_ratio"] = choice.ratio
    if is_shown:
        has_baseline = estimator.uses_net or estimator.centring or batch.has_siblings
        without = group_variance(plain_gradients(scores, batch), batch.groups) if has_baseline else variance
        metrics["train/gradient_variance"] = variance * batch.targets.unit**2
        metrics["train/reduction_ratio"] = reduction_ratio(variance, without)
    return metrics


def group_variance(gradients: Tensor, groups: np.ndarray) -> float:
    """Only the groups are independent. A lone one can give just its second moment, which is no less.

    :param gradients: a row for each episode
    :param groups: each episode's, numbered from 0
    """
    n_groups = int(groups.max()) + 1
    if n_groups == 1:
        return _squares(gradients.sum(0, keepdim=True)) / len(groups)
    if n_groups == len(groups):
        return _sample_variance(gradients)
    return _sample_variance(_sums(gradients - gradients.mean(0), groups)) * n_groups / len(groups)


def variance_alone(gradients: Tensor, groups: np.ndarray) -> float:
    """Return what ``group_variance`` would be if no two of these episodes had shared a start."""
    second_moment = _squares(gradients) / len(groups)
    sizes = np.bincount(groups)
    if len(sizes) == 1:
        return second_moment
    # Only the products of episodes from different groups estimate the mean's square.
    sums = _sums(gradients, groups)
    products = _squares(sums.sum(0, keepdim=True)) - _squares(sums)
    return max(second_moment - products / float(len(groups) ** 2 - sizes @ sizes), 0.0)


def reduction_ratio(variance: float, without_baseline: float) -> float:
    if without_baseline > 0:
        return variance / without_baseline
    return math.inf if variance > 0 else 1.0


def _sums(gradients: Tensor, groups: np.ndarray) -> Tensor:
    sums = gradients.new_zeros(int(groups.max()) + 1, gradients.shape[1])
    return sums.index_add_(0, torch.as_tensor(groups, device=gradients.device), gradients)


def _squares(rows: Tensor) -> float:
    return torch.linalg.vector_norm(rows, dim=1).cpu().double().square().sum().item()


def _sample_variance(rows: Tensor) -> float:
    """It is zero if the rows differ only by rounding."""
    squares = _squares(rows)
    about_mean = squares - rows.sum(0).cpu().double().square().sum().item() / len(rows)
    # That difference needs no copy of the matrix, but loses its digits if the rows are nearly equal.
    if math.isfinite(about_mean) and about_mean > squares / 10:
        return about_mean / (len(rows) - 1)
    deviations = rows - rows[0]
    variance = deviations.sub_(deviations.mean(0)).square_().sum().item() / (len(rows) - 1)
    rounding = _ROUNDING_ULPS * torch.finfo(rows.dtype).eps * rows[0].norm().item()
    return 0.0 if variance < rounding**2 else variance
