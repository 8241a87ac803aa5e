"""What EVPG's settings stand for when they are None: K, the step's size and the noise's ceiling."""

import math

from gymnasium import spaces

from sb3_ev.algorithms.common import schedules
from sb3_ev.algorithms.common.schedules import Progress, age, annealing_factor
from sb3_ev.algorithms.evpg.recipe import EVPGRecipe

#: The K by D matrix of an automatic batch has at most this many entries.
MOST_ENTRIES = 2**24
#: With final_annealing=0 the std would end at zero.
_LEAST_ANNEALING = 0.01


def batch_steps(recipe: EVPGRecipe, lifetime_steps: int, is_natural: bool) -> float:
    if is_natural:
        return schedules.batch_steps(recipe, lifetime_steps)
    growth = age(recipe, lifetime_steps) ** recipe.optimizer_batch_growth
    return min(recipe.first_optimizer_batch * growth, recipe.largest_optimizer_batch)


def episode_count(wanted: float, least: int, multiple_of: int) -> int:
    """The multiple that is nearest to what is wanted. It is fixed before the batch is played, so it cannot bias it."""
    return multiple_of * max(round(wanted / multiple_of), math.ceil(least / multiple_of))


def mean_length(recipe: EVPGRecipe, earlier: float | None, latest: float, is_natural: bool) -> float:
    """An optimizer's step is no longer for a larger K, so in a lapse more episodes would only slow the recovery."""
    if earlier is None:
        return latest
    mean = recipe.length_memory * earlier + (1 - recipe.length_memory) * latest
    return max(mean, 0 if is_natural else recipe.slowest_length_fall * earlier)


def kl_budget(recipe: EVPGRecipe, progress: Progress, n_steps: int, space: spaces.Space) -> float:
    """A batch beyond the scheduled one earns a longer step, and a smaller one gets its share of a step."""
    batches = min(n_steps / schedules.batch_steps(recipe, progress.lifetime_steps), recipe.most_kl_batches)
    of_batch = min(batches, math.sqrt(batches))
    of_age = age(recipe, progress.lifetime_steps) ** -recipe.kl_decay
    return schedules.kl_per_action(recipe, space) * of_batch * of_age * annealing_factor(recipe, progress)


def std_ceiling(recipe: EVPGRecipe, progress: Progress) -> float:
    """The ceiling is a share of the actions' unit. A young model's hardly falls, since it may yet need its noise."""
    power = recipe.ceiling_power * (1 - 1 / age(recipe, progress.lifetime_steps))
    return recipe.first_ceiling * max(annealing_factor(recipe, progress), _LEAST_ANNEALING) ** power
