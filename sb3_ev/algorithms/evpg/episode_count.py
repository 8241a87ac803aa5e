"""The choice of K, with ``n_episodes=None``."""

import math

from sb3_ev.algorithms.common import schedules
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe

#: The K by D matrix of an automatic batch has at most this many entries.
_MOST_ENTRIES = 2**24


def batch_steps(recipe: EVPGRecipe, lifetime_steps: int, is_natural: bool) -> float:
    if is_natural:
        return recipe.steps_per_worth * min(schedules.batch_steps(recipe, lifetime_steps), recipe.largest_batch)
    growth = schedules.age(recipe, lifetime_steps) ** recipe.optimizer_batch_growth
    return min(recipe.first_optimizer_batch * growth, recipe.largest_optimizer_batch)


def episode_count(
    mean_length: float | None, n_steps: float, n_parameters: int, group_size: int, multiple_of: int
) -> int:
    """K for about ``n_steps`` steps. It is fixed before the batch is played, so it cannot bias it."""
    wanted = 0.0 if mean_length is None else min(n_steps / mean_length, _MOST_ENTRIES / n_parameters)
    unit = math.lcm(group_size, multiple_of)
    return unit * max(round(wanted / unit), math.ceil(2 * group_size / unit))


def mean_length(recipe: EVPGRecipe, earlier: float | None, latest: float, is_natural: bool) -> float:
    """An optimizer's step is no longer for a larger K, so in a lapse more episodes would only slow the recovery."""
    if earlier is None:
        return latest
    mean = recipe.length_memory * earlier + (1 - recipe.length_memory) * latest
    return max(mean, 0 if is_natural else recipe.slowest_length_fall * earlier)
