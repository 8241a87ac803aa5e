"""What stands in for the advantages while the rewards say nothing."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.preprocessing import preprocess_obs

from sb3_ev.policies.episodes import Episodes, entries
from sb3_ev.rollout.pieces import Pieces
from sb3_ev.rollout.returns import discounted_sums


def is_uninformative(batches: Sequence[Pieces]) -> bool:
    """Whether every step paid the same, and no ending made a difference."""
    reward = batches[0].rewards[0]
    return all((batch.rewards == reward).all() and (reward == 0 or batch.goes_on.all()) for batch in batches)


def novelty_advantages(policy: Any, batches: Sequence[Pieces], decay: float) -> np.ndarray:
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


def _numbers(policy: Any, steps: Episodes) -> torch.Tensor:
    parts = entries(preprocess_obs(steps.observations, policy.observation_space, normalize_images=False))
    return torch.cat([part.reshape(len(part), -1) for part in parts], 1)
