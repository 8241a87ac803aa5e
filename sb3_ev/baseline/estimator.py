"""The per-episode gradients of a batch, with the baseline and without. Training and the probe share them."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor

from sb3_ev.baseline.centring import Centring, Targets
from sb3_ev.baseline.criteria import Estimate, independent_rows
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.gradients.scores import Scores, checked_scores
from sb3_ev.policies.episodes import Episodes
from sb3_ev.support import checks

_ROUNDING_ULPS = 16


class BaselineRecipe:
    """What centring and the group baseline read from a recipe."""

    centring_memory: float
    initial_return_std: float
    group_memory: float


@dataclass(frozen=True)
class Batch:
    """Episodes with their returns. ``discounts`` is each step's gamma^t, or one."""

    episodes: Episodes
    returns: np.ndarray
    discounts: np.ndarray
    targets: Targets
    group_size: int
    subtract_siblings: Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class Estimator:
    """A model's way from returns to gradients.

    :ivar step_discount: gamma, or 1 if steps are not weighted
    :ivar uses_net: whether the policy's value output is part of the baseline
    """

    step_discount: float
    uses_net: bool = True
    centring: Centring | None = None
    group_baseline: GroupBaseline | None = None
    group_size: int = 1
    recipe: BaselineRecipe = field(default_factory=BaselineRecipe)

    def batch(self, episodes: Episodes, returns: np.ndarray, times: np.ndarray) -> Batch:
        targets = Targets(returns)
        if self.centring:
            targets = self.centring.targets(returns, times, self.recipe.initial_return_std, self.group_size)
        subtract = self.group_baseline.subtraction(times, self.group_size) if self.group_baseline else lambda own: own
        return Batch(episodes, returns, self.step_discount**times, targets, self.group_size, subtract)

    def own_advantages(self, values: Tensor, batch: Batch) -> Tensor:
        """G_t - b(S_t), before the siblings' part."""
        residuals = torch.as_tensor(batch.targets.residuals).to(values)
        if not self.uses_net:
            return residuals
        return residuals - torch.as_tensor(batch.targets.net_scale).to(values) * values

    def estimate(self, scores: Scores, batch: Batch) -> Estimate:
        """g_k = sum over t of gamma^t (G_t - b(S_t)) score_t, in the unit of the batch's targets."""
        values = scores.evaluation.values
        discounts = torch.as_tensor(batch.discounts).to(values)
        advantages = batch.subtract_siblings(self.own_advantages(values, batch))
        return estimate_from(scores, advantages, discounts, batch.group_size)

    def remember(self, batch: Batch, times: np.ndarray, values: Tensor) -> None:
        """Update the running statistics, once the batch has been used."""
        if self.group_baseline:
            self.group_baseline.update(
                self.own_advantages(values, batch), times, self.group_size, self.recipe.group_memory
            )
        if self.centring:
            self.centring.update(batch.returns, times, batch.targets, self.recipe.centring_memory)

    @property
    def has_baseline(self) -> bool:
        return bool(self.uses_net or self.centring or self.group_baseline)


def estimate_from(scores: Scores, advantages: Tensor, discounts: Tensor | float = 1.0, group_size: int = 1) -> Estimate:
    """g_k = sum over t of discount_t advantage_t score_t (Kaledin, Golubev and Belomestny, 2022).

    ``advantages`` and ``discounts`` are (steps,), and the gradients (K, D).
    """
    return Estimate(
        advantages,
        scores.lengths,
        lambda advantages: scores.gradients(discounts * advantages),
        lambda: discounts**2 * scores.squared_norms,
        group_size,
        observations=scores.episodes.observations,
        actions=scores.episodes.actions,
    )


def make_estimate(
    policy: BasePolicy,
    observations: PyTorchObs,
    actions: Tensor,
    advantages: Tensor,
    lengths: Sequence[int],
    *,
    gamma: float = 1.0,
    action_masks: Tensor | None = None,
) -> Estimate:
    """An ``Estimate`` for a routine of your own, to which any criterion applies.

    A criterion's gradient reaches only what ``advantages`` depends on. Apply it before the actor's weights change.

    :param policy: any SB3 or sb3-contrib actor-critic policy
    :param observations: one row per step, with the episodes laid end to end
    :param actions: the sampled actions, before any clipping
    :param advantages: return minus baseline for each step, differentiable in the baseline
    :param lengths: the number of steps in each episode. For shuffled steps give ones, unless the policy has an LSTM.
    :param gamma: step t of an episode is weighted by gamma^t. The default weights all alike, as PPO does.
    :param action_masks: for a maskable policy, the masks that the actions were sampled under
    """
    gamma = checks.number("gamma", gamma, most=1)
    scores, advantages = checked_scores(policy, observations, actions, advantages, lengths, action_masks, "advantages")
    like = scores.evaluation.log_probs
    discounts = torch.as_tensor(gamma ** step_times(scores.lengths)).to(like)
    return estimate_from(scores, advantages.to(like), discounts)


def step_times(lengths: Sequence[int]) -> np.ndarray:
    """Each step's index within its episode."""
    return np.arange(sum(lengths)) - np.repeat(np.cumsum(lengths) - lengths, lengths)


def plain_gradients(scores: Scores, batch: Batch) -> Tensor:
    """The K by D gradients with b = 0."""
    return scores.gradients(torch.as_tensor(batch.discounts * batch.returns / batch.targets.unit))


def sample_variance(gradients: Tensor, group_size: int) -> float:
    """Across groups. Zero if they differ only by rounding."""
    rows = independent_rows(gradients, group_size)
    squares = torch.linalg.vector_norm(rows, dim=1).cpu().double().square().sum().item()
    about_mean = squares - rows.sum(0).cpu().double().square().sum().item() / len(rows)
    # That difference needs no copy of the matrix, but loses its digits if the rows are nearly equal.
    if math.isfinite(about_mean) and about_mean > squares / 10:
        return about_mean / (len(rows) - 1)
    deviations = rows - rows[0]
    variance = deviations.sub_(deviations.mean(0)).square_().sum().item() / (len(rows) - 1)
    rounding = _ROUNDING_ULPS * torch.finfo(rows.dtype).eps * rows[0].norm().item()
    return 0.0 if variance < rounding**2 else variance


def reduction_ratio(variance: float, without_baseline: float) -> float:
    if without_baseline > 0:
        return variance / without_baseline
    return math.inf if variance > 0 else 1.0
