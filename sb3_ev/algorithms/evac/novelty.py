"""What joins the advantages while the rewards show no way forward."""

from collections.abc import Sequence

import numpy as np
import torch

from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.statistics import flat_features
from sb3_ev.rollout.storage.returns import discounted_sums
from sb3_ev.rollout.storage.segments import Segments


def is_stuck(
    recipe: EVACRecipe, batches: Sequence[Segments], lowest: float, highest: float, lifetime_steps: int
) -> bool:
    """Whether the rewards are flat, at a level that is not what a solved task would pay.

    :param lowest: the lowest reward that the model has ever seen
    :param highest: the highest
    """
    rewards = np.concatenate([batch.rewards for batch in batches])
    level = rewards.max()
    if level > 0 or (rewards == level).mean() < recipe.flat_reward_share:
        return False
    if level < 0:  # A cost of living, which only an ending would stop.
        # With penalties to avoid, there may be no ending to find, so the search for one is given up in time.
        still_hopeful = lowest == level or highest > level or lifetime_steps < recipe.novelty_patience
        return still_hopeful and all(batch.bootstraps.all() for batch in batches)
    # Where there have only ever been penalties, none at all is the best that there is.
    return highest > 0 or lowest == 0


def novelty_advantages(policy: Policy, batches: Sequence[Segments], decay: float) -> np.ndarray:
    """For the first batch's steps: how far the states that follow lie from those of all the batches.

    Without this, a policy would take full steps on its value net's noise, and grow sure of them.
    """
    count, sums, squares = 0, torch.zeros(()), torch.zeros(())
    origin = _numbers(policy, batches[0].rows.select(slice(1), [1]))
    for chunk in (chunk for batch in batches for chunk in batch.rows.chunks(policy)):
        numbers = _numbers(policy, chunk) - origin
        count, sums, squares = count + len(numbers), sums + numbers.sum(0), squares + numbers.square_().sum(0)
    mean, variances = sums / count, squares / count - (sums / count).square()
    weights = torch.where(variances > 0, 1 / variances, 0)
    newest = batches[0]
    parts = [(_numbers(policy, chunk) - (origin + mean)).square_() @ weights for chunk in newest.rows.chunks(policy)]
    # A step that ended the task reached no state that was seen, so it stands for itself.
    distances = torch.cat(parts).sqrt().cpu().double().numpy()[newest.step_rows + newest.continues]
    return discounted_sums(distances - distances.mean(), newest.lengths, decay)


def _numbers(policy: Policy, steps: Episodes) -> torch.Tensor:
    return flat_features(steps.observations, policy.observation_space)
