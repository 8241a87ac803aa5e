"""What EVAC's settings stand for when they are None."""

import math

from gymnasium import spaces

from sb3_ev.algorithms.common.schedules import Progress, age, annealing_factor, batch_steps, kl_per_action
from sb3_ev.algorithms.evac.recipe import EVACRecipe

#: With final_annealing=0 the std would end at zero.
_LEAST_ANNEALING = 0.01


def kl_budget(recipe: EVACRecipe, progress: Progress, n_steps: int, space: spaces.Space) -> float:
    """A batch beyond the scheduled one earns a longer step."""
    batches = min(n_steps / batch_steps(recipe, progress.lifetime_steps), recipe.most_kl_batches)
    return kl_per_action(recipe, space) * math.sqrt(batches) * annealing_factor(recipe, progress)


def entropy_bonus(recipe: EVACRecipe, progress: Progress, space: spaces.Space) -> float:
    """For advantages of size one."""
    return recipe.entropy_bonus * annealing_factor(recipe, progress) / math.prod(space.shape or ())


def log_barrier(recipe: EVACRecipe, progress: Progress) -> float:
    return recipe.log_barrier * annealing_factor(recipe, progress)


def std_ceiling(recipe: EVACRecipe, progress: Progress) -> float:
    """As a share of half the action range. A young model's hardly falls, since a later call may need its noise."""
    power = (1 - 1 / age(recipe, progress.lifetime_steps)) / 2
    return max(annealing_factor(recipe, progress), _LEAST_ANNEALING) ** power


def trust(recipe: EVACRecipe, lifetime_steps: int) -> float:
    """What a trained policy's budget is multiplied by while the value net catches up with it."""
    return min(lifetime_steps / max(recipe.trusted_steps, 1), 1) ** 2
