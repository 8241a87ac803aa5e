"""A Gaussian policy's learned noise, and keeping it within its action range."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from gymnasium import spaces

from sb3_ev.policies.kinds import Policy


def box_and_log_std(policy: Policy) -> tuple[spaces.Box, torch.Tensor] | None:
    """The action space and the noise of a policy that has one std for each action dimension."""
    space, log_std = policy.action_space, getattr(policy, "log_std", None)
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
    if (noise := box_and_log_std(policy)) is None or not noise[1].requires_grad:
        yield
        return
    space, log_std = noise
    half = np.ones(space.low.size) if policy.squash_output else (space.high / 2 - space.low / 2).astype(float).ravel()
    half = half if units is None else units
    fall = math.log(min(share / share_before, 1))
    most = torch.maximum(torch.as_tensor(share * half).log().to(log_std), log_std.detach() + fall)
    yield
    log_std.data.clamp_(max=most)
