"""What an action space says of its actions."""

import numpy as np
from gymnasium import spaces

#: Half a range beyond this stands for no bounds at all.
_NO_BOUND = 1e9


def action_units(space: spaces.Box) -> tuple[np.ndarray, np.ndarray]:
    """Return the middle of each dimension's range, and half its width. A range that is too wide counts as none."""
    low = space.low.astype(float).ravel()
    high = space.high.astype(float).ravel()
    half = high / 2 - low / 2
    usable = (half > 0) & (half < _NO_BOUND)
    return np.where(usable, low / 2 + high / 2, np.clip(0, low, high)), np.where(usable, half, 1.0)


def used_range(space: spaces.Box, units: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
    """Return ``action_units`` of the range once it has shrunk to these units, towards doing nothing."""
    middle, half = action_units(space)
    if units is None:
        return middle, half
    nothing = np.clip(0, space.low, space.high).ravel()
    return nothing + units / half * (middle - nothing), units


def choice_counts(space: spaces.Space) -> np.ndarray:
    """Return the number of choices in each dimension of a discrete action."""
    if isinstance(space, spaces.MultiDiscrete):
        return space.nvec.astype(int)
    if isinstance(space, spaces.Discrete):
        return np.array([space.n], dtype=int)
    return np.full(spaces.flatdim(space), 2)
