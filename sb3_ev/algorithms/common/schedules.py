"""The schedules that several algorithms use: the batch's size and the natural step's.

They follow the steps that a model has learned from in its life, so that many short calls to ``learn`` act as one.
"""

import math
from dataclasses import dataclass

from gymnasium import spaces


class ScheduleRecipe:
    """What these schedules read from a recipe."""

    age_steps: float
    first_batch: int
    batch_growth: float
    largest_batch: int
    first_kl: float
    kl_decay: float
    discrete_kl: float
    kl_batch: float
    most_kl_batches: float
    final_annealing: float
    scale_kl_by_std: bool
    std_memory: float
    least_std_ratio: float
    most_std_ratio: float


@dataclass(frozen=True)
class Progress:
    """Where a model stands once it has learned from a batch.

    :ivar done: the share of the present call to ``learn`` that is over
    """

    lifetime_steps: int
    call_steps: int
    done: float


def age(recipe: ScheduleRecipe, lifetime_steps: int) -> float:
    return 1 + lifetime_steps / recipe.age_steps


def annealing_factor(recipe: ScheduleRecipe, progress: Progress) -> float:
    """Falls from 1 through a call, and the further the more of the model's life that call is."""
    share_of_life = min(1, progress.call_steps / max(progress.lifetime_steps, 1))
    return 1 - (1 - recipe.final_annealing) * progress.done * share_of_life


def batch_steps(recipe: ScheduleRecipe, lifetime_steps: int) -> int:
    return min(int(recipe.first_batch * age(recipe, lifetime_steps) ** recipe.batch_growth), recipe.largest_batch)


def kl_budget(recipe: ScheduleRecipe, progress: Progress, n_steps: float, space: spaces.Space) -> float:
    """A larger batch earns a longer step, and so does an action with more dimensions."""
    of_action = math.prod(space.shape or ()) ** 0.5 * (1 if isinstance(space, spaces.Box) else recipe.discrete_kl)
    of_batch = min(n_steps / recipe.kl_batch, recipe.most_kl_batches) ** 0.5
    of_age = age(recipe, progress.lifetime_steps) ** -recipe.kl_decay
    return recipe.first_kl * of_action * of_batch * of_age * annealing_factor(recipe, progress)


def advantage_std_ratio(recipe: ScheduleRecipe, std: float, usual: float | None) -> tuple[float, float | None]:
    """What a batch's step is multiplied by, given its advantages' std, and the usual std from now on.

    Standardized, the noise of a batch in which nothing happened would count as much as a rare failure.
    """
    if std == 0 or not recipe.scale_kl_by_std:
        return 1.0, usual
    usual = std if usual is None else recipe.std_memory * usual + (1 - recipe.std_memory) * std
    return min(max(std / usual, recipe.least_std_ratio), recipe.most_std_ratio), usual
