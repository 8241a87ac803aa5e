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
    first_kl: float
    discrete_kl: float
    final_annealing: float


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
    return int(recipe.first_batch * age(recipe, lifetime_steps) ** recipe.batch_growth)


def kl_per_action(recipe: ScheduleRecipe, space: spaces.Space) -> float:
    """An action with more dimensions earns a longer step."""
    share = 1 if isinstance(space, spaces.Box) else recipe.discrete_kl
    return recipe.first_kl * (math.prod(space.shape or ()) ** 0.5 * share)


def advantage_std_ratio(std: float, usual: float | None, memory: float) -> tuple[float, float | None]:
    """A batch's advantages' std over its running mean, and that mean from now on. The step is multiplied by it.

    Standardized, the noise of a batch in which nothing happened would count as much as a rare failure.
    """
    if std == 0:
        return 1.0, usual
    usual = std if usual is None else memory * usual + (1 - memory) * std
    return std / usual, usual
