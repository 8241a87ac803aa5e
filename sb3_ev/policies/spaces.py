"""What an action space says of its actions."""

import numpy as np
from gymnasium import spaces

#: Half a range beyond this stands for no bounds at all.
NO_BOUND = 1e9


def action_units(space: spaces.Box, widest_half_range: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each dimension's range, and half its width. A range that is too wide counts as none."""
    low, high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
    half = high / 2 - low / 2
    usable = (half > 0) & (half < widest_half_range)
    return np.where(usable, low / 2 + high / 2, np.clip(0, low, high)), np.where(usable, half, 1.0)


def choice_counts(space: spaces.Space) -> np.ndarray:
    """The choices in each dimension of a discrete action."""
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.astype(int)
    if isinstance(space, spaces.Discrete):
        return np.array([space.n], dtype=int)
    return np.full(spaces.flatdim(space), 2)
