"""The per-episode gradients of a batch, with the baseline and without. Training and the probe share them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor

from sb3_ev.baseline.centring import Centring, Targets
from sb3_ev.baseline.criteria import Estimate
from sb3_ev.baseline.group_baseline import GroupBaseline
from sb3_ev.gradients.scores import Scores, checked_scores
from sb3_ev.policies.episodes import Episodes
from sb3_ev.support import checks


@dataclass(frozen=True)
class Batch:
    """Episodes with their returns. The arrays have a row for each step, except for ``groups``.

    :ivar times: each step's index within its episode
    :ivar discounts: gamma^t, or one
    :ivar groups: for each episode, a number from 0 up that it shares with its siblings
    """

    episodes: Episodes
    returns: np.ndarray
    times: np.ndarray
    discounts: np.ndarray
    groups: np.ndarray
    targets: Targets
    subtract_siblings: Callable[[Tensor], Tensor]

    @property
    def has_siblings(self) -> bool:
        return bool(self.groups.max() + 1 < len(self.groups))

    @property
    def group_size(self) -> int:
        return common_group_size(self.groups)


def common_group_size(groups: np.ndarray) -> int:
    """How many episodes in a row share each start, or 1 if the groups are not all alike."""
    size = len(groups) // int(groups.max() + 1)
    return size if np.array_equal(groups, np.arange(len(groups)) // size) else 1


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

    def batch(
        self, episodes: Episodes, returns: np.ndarray, times: np.ndarray, groups: np.ndarray | None = None
    ) -> Batch:
        """Centre some episodes' returns. It changes no statistic.

        :param groups: as in ``Batch``. None makes each episode its own.
        """
        groups = np.arange(len(episodes.lengths)) if groups is None else groups
        batch = Batch(episodes, returns, times, self.step_discount**times, groups, Targets(returns), _unchanged)
        by_step = groups.repeat(episodes.lengths) if batch.has_siblings else None
        if self.centring:
            batch = replace(batch, targets=self.centring.targets(returns, times, by_step))
        if self.group_baseline and by_step is not None:
            batch = replace(batch, subtract_siblings=self.group_baseline.subtraction(times, by_step))
        return batch

    def joined(self, first: Batch, second: Batch) -> Batch:
        return self.batch(
            Episodes.join([first.episodes, second.episodes]),
            np.append(first.returns, second.returns),
            np.append(first.times, second.times),
            np.append(first.groups, second.groups + first.groups.max() + 1),
        )

    def own_advantages(self, values: Tensor, batch: Batch) -> Tensor:
        """G_t - b(S_t), before the siblings' part."""
        residuals = torch.as_tensor(batch.targets.residuals).to(values)
        if not self.uses_net:
            return residuals
        return residuals - torch.as_tensor(batch.targets.net_scale).to(values) * values

    def estimate(self, scores: Scores, batch: Batch, values: Tensor | None = None) -> Estimate:
        """g_k = sum over t of gamma^t (G_t - b(S_t)) score_t, in the unit of the batch's targets.

        :param values: stand in for the net's outputs
        """
        values = scores.evaluation.values if values is None else values
        discounts = torch.as_tensor(batch.discounts).to(values)
        advantages = batch.subtract_siblings(self.own_advantages(values, batch))
        return estimate_from(scores, advantages, discounts, batch.group_size)

    def remember(self, batch: Batch, values: Tensor) -> None:
        """Update the running statistics, once the batch has been used."""
        if self.group_baseline and batch.has_siblings:
            groups = batch.groups.repeat(batch.episodes.lengths)
            self.group_baseline.update(self.own_advantages(values, batch), batch.times, groups)
        if self.centring:
            self.centring.update(batch.returns, batch.times, batch.targets)


def _unchanged(advantages: Tensor) -> Tensor:
    return advantages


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
