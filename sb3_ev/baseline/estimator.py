"""The per-episode gradients of a batch, with the baseline and without. Training and the probe share them."""

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sb3_ev.baseline.centring import Centring, Targets
from sb3_ev.baseline.criteria import Estimate
from sb3_ev.gradients.scores import Scores
from sb3_ev.policies.episodes import Episodes


@dataclass(frozen=True)
class Batch:
    """Episodes with their returns. ``discounts`` is each step's gamma^t, or one."""

    episodes: Episodes
    returns: np.ndarray
    discounts: np.ndarray
    targets: Targets


def make_batch(
    episodes: Episodes, returns: np.ndarray, times: np.ndarray, step_discount: float, centring: Centring | None
) -> Batch:
    targets = centring.targets(returns, times) if centring else Targets(returns)
    return Batch(episodes, returns, step_discount**times, targets)


def estimate_gradient(scores: Scores, batch: Batch, use_net: bool) -> Estimate:
    """g_k = sum over t of gamma^t (G_t - b(S_t)) score_t, in the unit of the batch's targets."""
    values = scores.evaluation.values
    advantages = torch.as_tensor(batch.targets.residuals).to(values)
    if use_net:
        advantages = advantages - batch.targets.spread * values
    discounts = torch.as_tensor(batch.discounts).to(values)
    return Estimate(advantages, scores.lengths, lambda advantages: scores.gradients(discounts * advantages))


def plain_gradients(scores: Scores, batch: Batch) -> Tensor:
    """The same with b = 0."""
    return scores.gradients(torch.as_tensor(batch.discounts * batch.returns / batch.targets.unit))


def reduction_ratio(variance: float, without_baseline: float) -> float:
    if without_baseline > 0:
        return variance / without_baseline
    return math.inf if variance > 0 else 1.0
