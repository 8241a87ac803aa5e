"""Keeping a Gaussian policy's learned noise within its action range."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from gymnasium import spaces

from sb3_ev.policies.kinds import Policy


@contextmanager
def std_within_range(policy: Policy) -> Iterator[None]:
    """A step inside this does not raise the std past half the range, beyond which no reward would hold it back."""
    space, log_std = policy.action_space, getattr(policy, "log_std", None)
    if not (isinstance(space, spaces.Box) and isinstance(log_std, torch.Tensor)) or log_std.shape != (space.low.size,):
        yield
        return
    half = np.ones(space.low.size) if policy.squash_output else (space.high / 2 - space.low / 2).astype(float).ravel()
    most = torch.maximum(torch.as_tensor(half).log().to(log_std), log_std.detach())
    yield
    log_std.data.clamp_(max=most)
