"""An action space gives the units of its actions, and bounds a Gaussian policy's noise."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from gymnasium import spaces

from sb3_ev.policies.kinds import Policy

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


def box_and_log_std(policy: Policy) -> tuple[spaces.Box, torch.Tensor] | None:
    """The action space and the noise of a policy that has one std for each action dimension."""
    space = policy.action_space
    log_std = getattr(policy, "log_std", None)
    if isinstance(space, spaces.Box) and isinstance(log_std, torch.Tensor) and log_std.shape == (space.low.size,):
        return space, log_std
    return None


@contextmanager
def std_within_range(
    policy: Policy, share: float, share_before: float, units: np.ndarray | None = None
) -> Iterator[None]:
    """A step inside this does not raise the std past a share of half the range. Beyond that no reward holds it back.

    A std that the user has set higher only falls as fast as that share does.

    :param units: stand in for half the range
    """
    noise = box_and_log_std(policy)
    if noise is None or not noise[1].requires_grad:
        yield
        return
    space, log_std = noise
    half = np.ones(space.low.size) if policy.squash_output else (space.high / 2 - space.low / 2).astype(float).ravel()
    half = half if units is None else units
    fall = math.log(min(share / share_before, 1))
    most = torch.maximum(torch.as_tensor(share * half).log().to(log_std), log_std.detach() + fall)
    yield
    log_std.data.clamp_(max=most)
