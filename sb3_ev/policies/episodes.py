"""Steps as a policy reads them."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, TypeVar, cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor
from torch.distributions import Distribution

from sb3_ev.policies.kinds import Policy, is_recurrent

# The observed numbers in one pass. A pass over images takes some 27 bytes for each, and one over vectors far fewer.
_CHUNK_PIXELS = 2**21
_CHUNK_ENTRIES = 2**25
#: Torch keeps a convolution's kernels for each size of pass, so the last steps are split off at a multiple of this.
_ROUND_IMAGES = 8
#: An LSTM's episodes are padded to one length, and this bounds the padded steps in a pass.
_CHUNK_SEQUENCE_STEPS = 1024


Entry = TypeVar("Entry")
Mapped = TypeVar("Mapped")
#: As the environments give them: a row for each, in one array or in one per key.
Observations = np.ndarray | dict[str, np.ndarray]


def map_observations(
    function: Callable[[Entry], Mapped], observations: Entry | dict[str, Entry]
) -> Mapped | dict[str, Mapped]:
    """Apply a function to an array of observations, or to each entry of Dict observations."""
    if isinstance(observations, dict):
        return {key: function(entry) for key, entry in observations.items()}
    return function(observations)


def join_observations(
    join: Callable[[list[Entry]], Mapped], parts: Sequence[Entry | dict[str, Entry]]
) -> Mapped | dict[str, Mapped]:
    """Apply a function such as ``np.concatenate`` to several arrays of observations, entry by entry for Dicts."""
    if isinstance(parts[0], dict):
        return {key: join([part[key] for part in cast("list[dict[str, Entry]]", parts)]) for key in parts[0]}
    return join(list(cast("list[Entry]", parts)))


def by_environment(steps: Sequence[np.ndarray]) -> np.ndarray:
    """Lay out steps that each have a row per environment, one environment after another."""
    return np.stack(steps, 1).reshape(-1, *steps[0].shape[1:])


def as_tensors(observations: Observations, device: torch.device) -> PyTorchObs:
    """Off the CPU, doubles become the floats that the policy would make of them: Apple's MPS has no others."""

    def moved(rows: np.ndarray) -> Tensor:
        is_narrowed = rows.dtype == np.float64 and device.type != "cpu"
        return torch.as_tensor(rows.astype(np.float32) if is_narrowed else rows, device=device)

    return map_observations(moved, observations)


def entries(observations: Entry | dict[str, Entry]) -> list[Entry]:
    return list(observations.values()) if isinstance(observations, dict) else [observations]


@dataclass(frozen=True)
class Episodes:
    """K episodes, or segments of episodes, laid end to end: each tensor has ``sum(lengths)`` rows.

    :ivar lstm_states: the state that each starts from, laid out as in ``initial_lstm_states``. None is that state.
    """

    observations: PyTorchObs
    actions: Tensor
    lengths: Sequence[int]
    action_masks: Tensor | None = None
    lstm_states: Tensor | None = None

    @staticmethod
    def join(parts: Sequence["Episodes"]) -> "Episodes":
        masks, all_states = ([getattr(part, name) for part in parts] for name in ("action_masks", "lstm_states"))
        return Episodes(
            join_observations(torch.cat, [part.observations for part in parts]),
            torch.cat([part.actions for part in parts]),
            [length for part in parts for length in part.lengths],
            None if masks[0] is None else torch.cat(masks),
            None if all_states[0] is None else torch.cat(all_states, 3),
        )

    def select(self, rows: slice | Tensor, lengths: Sequence[int], first: int = 0) -> "Episodes":
        """Some of the rows, which make up episodes of these lengths from episode ``first`` on."""
        return Episodes(
            map_observations(lambda entry: entry[rows], self.observations),
            self.actions[rows],
            lengths,
            None if self.action_masks is None else self.action_masks[rows],
            None if self.lstm_states is None else self.lstm_states[:, :, :, first : first + len(lengths)].contiguous(),
        )

    def groups(self, size: int) -> Iterator["Episodes"]:
        """The same episodes, ``size`` at a time."""
        starts = [0, *accumulate(self.lengths)]
        for first in range(0, len(self.lengths), size):
            lengths = self.lengths[first : first + size]
            yield self.select(slice(starts[first], starts[first + len(lengths)]), lengths, first)

    def cut(self, longest: int) -> "Episodes":
        """The same steps, with each longer episode in nearly equal segments. An LSTM's cannot be cut."""
        if self.lstm_states is not None:
            return self
        counts = [(length, math.ceil(length / longest)) for length in self.lengths]
        return replace(self, lengths=[(length + i) // count for length, count in counts for i in range(count)])

    @property
    def has_images(self) -> bool:
        return any(tensor.dim() > 3 for tensor in entries(self.observations))

    def steps_per_chunk(self, policy: Policy) -> int:
        tensors = entries(self.observations)
        budget = _CHUNK_PIXELS if self.has_images else _CHUNK_ENTRIES
        width = sum(tensor.shape[1:].numel() for tensor in tensors) + _one_hot_width(policy.observation_space)
        return max(1, budget // max(1, width))

    def chunks(self, policy: Policy) -> list["Episodes"]:
        """The same steps in order, in parts small enough for one pass. Only an LSTM's keep episodes whole."""
        n_steps = len(self.actions)
        most = self.steps_per_chunk(policy)
        if is_recurrent(type(policy)):
            return list(self._sequence_chunks(min(most, _CHUNK_SEQUENCE_STEPS)))
        if n_steps <= most:
            return [self]
        owners = self.owners()
        bounds = {*range(0, n_steps, most), n_steps}
        if self.has_images:
            bounds.add(n_steps - n_steps % most % _ROUND_IMAGES)
        parts = [slice(*ends) for ends in pairwise(sorted(bounds))]
        return [self.select(rows, np.unique(owners[rows], return_counts=True)[1].tolist()) for rows in parts]

    def _sequence_chunks(self, most: int) -> Iterator["Episodes"]:
        starts = [0, *accumulate(self.lengths)]
        first = 0
        for end in range(1, len(self.lengths) + 1):
            if end == len(self.lengths) or (end + 1 - first) * max(self.lengths[first : end + 1]) > most:
                yield self.select(slice(starts[first], starts[end]), self.lengths[first:end], first)
                first = end

    def owners(self) -> np.ndarray:
        """The episode of each step."""
        return np.repeat(np.arange(len(self.lengths)), self.lengths)


def _one_hot_width(space: spaces.Space) -> int:
    if isinstance(space, spaces.Dict):
        return sum(map(_one_hot_width, space.values()))
    return spaces.flatdim(space) if isinstance(space, spaces.Discrete | spaces.MultiDiscrete) else 0


def padded_rows(lengths: Sequence[int], device: torch.device) -> tuple[Tensor, Tensor]:
    """K by the longest length: each episode's rows with its last one repeated, and which of them are no repeat."""
    counts = torch.as_tensor(lengths, device=device)[:, None]
    times = torch.arange(max(lengths), device=device)
    return counts.cumsum(0) - counts + torch.minimum(times, counts - 1), times < counts


@contextmanager
def example_episodes(policy: Policy) -> Iterator[Episodes]:
    """A few made-up steps to show a policy's structure. Its outputs on them may be NaN, and are not checked."""
    n_rows = 3
    observations = as_tensors(_example_rows(policy.observation_space, n_rows), policy.device)
    actions = torch.as_tensor(_example_rows(policy.action_space, n_rows)).float().to(policy.device)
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
