"""Action masks, read from the environments as sb3-contrib reads them."""

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.policies.spaces import choice_counts

MASK_METHOD = "action_masks"


def require_masks(env: VecEnv) -> None:
    if not env.has_attr(MASK_METHOD):
        raise ValueError(
            "A maskable policy needs an environment with an action_masks() method. "
            "Add one, for instance with sb3_contrib's ActionMasker wrapper, or use a plain policy."
        )


def read_masks(env: VecEnv, indices: list[int]) -> np.ndarray:
    return check_masks(env.env_method(MASK_METHOD, indices=indices), env.action_space, len(indices))


def check_masks(flags: ArrayLike, space: spaces.Space, n_rows: int | None = None) -> np.ndarray:
    """The masks, one per row, if each leaves a legal choice in every dimension of the action."""
    masks = np.array(flags, dtype=bool)
    sizes = choice_counts(space)
    if masks.size != sizes.sum() * (n_rows or max(1, masks.size // sizes.sum())):
        raise ValueError(
            f"An action mask for {space} needs {sizes.sum()} flags, one for each choice, "
            f"but action_masks has shape {masks.shape}."
        )
    masks = masks.reshape(-1, sizes.sum())
    if not np.logical_or.reduceat(masks, sizes.cumsum() - sizes, axis=1).all():
        raise ValueError(
            "An action mask leaves no legal action. End the episode in such a state, or allow a do-nothing action."
        )
    return masks
