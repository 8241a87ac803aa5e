"""Steps as a policy reads them."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor
from torch.distributions import Distribution


def map_observations(function: Callable[[Any], Any], observations: Any) -> Any:
    """Apply a function to an array of observations, or to each entry of Dict observations."""
    if isinstance(observations, dict):
        return {key: function(entry) for key, entry in observations.items()}
    return function(observations)


@dataclass(frozen=True)
class Episodes:
    """K episodes laid end to end: each tensor has ``sum(lengths)`` rows."""

    observations: PyTorchObs
    actions: Tensor
    lengths: Sequence[int]
    action_masks: Tensor | None = None

    def groups(self, size: int) -> Iterator["Episodes"]:
        """The same episodes, ``size`` at a time."""
        starts = [0, *accumulate(self.lengths)]
        for first in range(0, len(self.lengths), size):
            lengths = self.lengths[first : first + size]
            yield self._select(slice(starts[first], starts[first + len(lengths)]), lengths)

    def _select(self, rows: slice, lengths: Sequence[int]) -> "Episodes":
        observations = map_observations(lambda entry: entry[rows], self.observations)
        masks = None if self.action_masks is None else self.action_masks[rows]
        return Episodes(observations, self.actions[rows], lengths, masks)


@contextmanager
def example_episodes(policy: BasePolicy) -> Iterator[Episodes]:
    """A few made-up steps to show a policy's structure. Its outputs on them may be NaN, and are not checked."""
    n_rows = 3
    observations = obs_as_tensor(_example_rows(policy.observation_space, n_rows), policy.device)
    actions = torch.as_tensor(_example_rows(policy.action_space, n_rows), device=policy.device)
    validating = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield Episodes(observations, actions, [n_rows])
    finally:
        Distribution.set_default_validate_args(validating)


def _example_rows(space: spaces.Space, n_rows: int) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _example_rows(entry, n_rows) for key, entry in space.items()}
    if isinstance(space, spaces.Box):
        return np.stack([np.clip(1, space.low, space.high).astype(space.dtype)] * n_rows)
    return np.full((n_rows, *(space.shape or ())), isinstance(space, spaces.MultiBinary), dtype=space.dtype)
