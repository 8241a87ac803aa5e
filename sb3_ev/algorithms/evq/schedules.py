"""These schedules are EVQ's alone: its maturity, a Gaussian's std, and the wait for a replay."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sb3_ev.algorithms.evq.recipe import EVQRecipe

#: The plan lasts at least so many steps. Many short calls add up to one of so many.
_SHORTEST_PLAN = 5000
_LOOP_PLAN = 50_000
#: It lasts at most so many, so that an open-ended call still anneals.
_LONGEST_PLAN = 1_000_000
#: A policy whose steps the replay lacks stays as it is for this share of the recipe's trusted_steps.
_REFILL_SHARE = 0.2


def bounded_plan(recipe: EVQRecipe, planned: float, last_step: float, batch_size: int) -> float:
    """Return the length of EVQ's plan, given the one that the other classes would have."""
    longest = min(recipe.plan_batches * batch_size or _LONGEST_PLAN, _LONGEST_PLAN)
    return min(max(planned, _SHORTEST_PLAN), max(last_step, _LOOP_PLAN), longest)


def maturity(recipe: EVQRecipe, n_batches: float) -> float:
    """Return a number that rises from 0 towards 1 once a model has learned from ``young_batches``."""
    return 1 - recipe.young_batches / n_batches if 0 < recipe.young_batches < n_batches else 0.0


def discount(maturity: float) -> float:
    return 0.99 + 0.005 * maturity


def matured(recipe: EVQRecipe, maturity: float) -> EVQRecipe:
    """Return the recipe for a model of this maturity.

    A large replay needs no long returns to spread a reward, and can afford a longer horizon. What then holds a policy
    back is a rare failure, which noisier targets and shorter steps keep it away from.
    """
    return replace(
        recipe,
        target_lambda=recipe.target_lambda * (1 - 0.5 * maturity),
        target_noise=recipe.target_noise * (1 + 1.4 * maturity),
        first_kl=recipe.first_kl * (1 - 0.75 * maturity),
    )


@torch.no_grad()
def move_std(log_std: Tensor, first: list[float], final: np.ndarray, spent_before: float, spent: float) -> None:
    """Move a Gaussian's std from wherever it stands, so that a value which the user has set is not written over.

    :param first: the logarithm of the std at which the schedule began
    :param spent: the share of the way from there to the ``final`` std that is to be over
    """
    if spent < spent_before:
        log_std.lerp_(torch.tensor(first).to(log_std), 1 - spent / spent_before)
    elif spent_before < 1:
        excess = (log_std - torch.as_tensor(np.log(final)).to(log_std)).clamp(min=0)
        log_std.sub_(excess * (1 - (1 - spent) / (1 - spent_before)))


def trust(recipe: EVQRecipe, missing_steps: int) -> float:
    """Return what the policy's step is multiplied by while the replay refills: 0 at first, then rising to 1."""
    if missing_steps <= 0:
        return 1.0
    return max(1 - missing_steps / max((1 - _REFILL_SHARE) * recipe.trusted_steps, 1), 0.0)
