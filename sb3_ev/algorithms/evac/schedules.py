"""What ``ent_coef=None`` stands for in EVAC, and the log barrier's weight."""

import math

import numpy as np
from gymnasium import spaces
from torch import Tensor

from sb3_ev.algorithms.common.schedules import Progress, age, annealing_factor
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.policies.spaces import choice_counts


def entropy_bonus(
    recipe: EVACRecipe, progress: Progress, space: spaces.Space, entropy: float, masks: Tensor | None = None
) -> float:
    """For advantages of size one. It rises if a policy grows sure of its discrete actions too early."""
    annealing, n_steps = annealing_factor(recipe, progress), progress.lifetime_steps
    fading = age(recipe, n_steps) ** -recipe.bonus_decay * annealing**recipe.bonus_annealing
    if isinstance(space, spaces.Box):
        return recipe.gaussian_bonus / math.prod(space.shape) * fading
    highest = np.log(counts := choice_counts(space)).sum()
    if masks is not None:
        allowed = np.add.reduceat(masks.numpy(force=True).astype(int), counts.cumsum() - counts, axis=1)
        highest = np.log(allowed).sum(1).mean()
    floor = recipe.entropy_floor * highest * annealing / (1 + n_steps / recipe.entropy_floor_steps)
    boost = float(np.clip((floor / max(entropy, 1e-9)) ** 2, 1, recipe.most_bonus_boost))
    return recipe.discrete_bonus * fading * boost


def log_barrier(recipe: EVACRecipe, progress: Progress) -> float:
    fading = age(recipe, progress.lifetime_steps) ** -recipe.bonus_decay
    return recipe.log_barrier * fading * annealing_factor(recipe, progress)
