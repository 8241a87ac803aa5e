"""A fixed number of steps from each environment: SB3's buffer, and what that has no place for."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from stable_baselines3.common.buffers import RolloutBuffer
from torch import Tensor

from sb3_ev.policies.episodes import Episodes, Observations, as_tensors, join_observations, map_observations
from sb3_ev.rollout.storage.segments import Segments, runs
from sb3_ev.support.checks import check_finite


@dataclass
class Rollout:
    """Steps and segments are in the order of environment, then time.

    :ivar lengths: of each segment
    :ivar reached: the observation after each segment, or None if the task ended there
    :ivar lstm_states: before each segment, if the policy has an LSTM
    :ivar rewards: in full precision
    :ivar last_dones: for each environment, whether its last step ended an episode
    :ivar seeds: for each segment, the one that its episode shares with its siblings, if it has any
    :ivar ages: the steps of its episode before each segment
    """

    buffer: RolloutBuffer
    lengths: np.ndarray
    reached: list[Observations | None]
    lstm_states: Tensor | None
    rewards: np.ndarray
    action_masks: np.ndarray | None
    last_dones: np.ndarray
    seeds: Sequence[int | None]
    ages: Sequence[int]

    def times_and_groups(self) -> tuple[np.ndarray, np.ndarray]:
        """Return each step's index within its episode, and a number that it shares with its siblings' steps."""
        starts = [-1 - index if seed is None else seed for index, seed in enumerate(self.seeds)]
        groups = np.unique(starts, return_inverse=True)[1]
        return runs(np.array(self.ages), self.lengths), groups.repeat(self.lengths)

    @cached_property
    def bootstraps(self) -> np.ndarray:
        return np.array([each is not None for each in self.reached])

    @cached_property
    def _sources(self) -> np.ndarray:
        """The step behind each row. A segment's extra row repeats its last step."""
        ends = self.lengths.cumsum()[self.bootstraps]
        return np.insert(np.arange(self.lengths.sum()), ends, ends - 1)

    def observation_rows(self, steps: Observations, reached: Sequence[Observations | None]) -> Observations:
        """The steps' observations laid out as the segments' rows, with those that each reached."""
        extra_rows = (self.lengths + self.bootstraps).cumsum()[self.bootstraps] - 1

        def with_extra_rows(parts: list[np.ndarray]) -> np.ndarray:
            rows = parts[0][self._sources]
            rows[extra_rows] = np.reshape(parts[1:], (-1, *rows.shape[1:]))
            return rows

        observations = join_observations(with_extra_rows, [steps, *(each for each in reached if each is not None)])
        check_finite("observation", observations)
        return observations

    def segments(self, device: torch.device) -> Segments:
        """With the observations and actions that the buffer holds now."""
        steps = map_observations(self.by_environment, self.buffer.observations)
        rows = Episodes(
            as_tensors(self.observation_rows(steps, self.reached), device),
            torch.as_tensor(self.by_environment(self.buffer.actions)[self._sources], device=device),
            (self.lengths + self.bootstraps).tolist(),
            None if self.action_masks is None else torch.as_tensor(self.action_masks[self._sources], device=device),
            self.lstm_states,
        )
        return Segments(rows, self.bootstraps, self.rewards)

    def by_environment(self, array: np.ndarray) -> np.ndarray:
        """One of the buffer's arrays with a row for each step, environment after environment."""
        if self.buffer.generator_ready and array is not self.buffer.rewards:  # Its get method has done so already.
            return array
        return array.swapaxes(0, 1).reshape(-1, *array.shape[2:])

    def by_time(self, numbers: np.ndarray) -> np.ndarray:
        """The way back, for one number per step."""
        return np.ascontiguousarray(numbers.reshape(self.buffer.n_envs, -1).T, dtype=np.float32)
