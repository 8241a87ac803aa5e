"""Segments of episodes, each with the observation that follows it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import torch

from sb3_ev.policies.episodes import Episodes


@dataclass(frozen=True)
class Segments:
    """Segments laid end to end.

    :ivar rows: each segment's steps and then, if it goes on, one more row for the state that it reached
    :ivar bootstraps: for each segment, whether a time limit or the batch's end cut it, and the task itself did not end
    :ivar rewards: one for each step
    """

    rows: Episodes
    bootstraps: np.ndarray
    rewards: np.ndarray

    @staticmethod
    def join(parts: Sequence["Segments"]) -> "Segments":
        return Segments(
            Episodes.join([part.rows for part in parts]),
            np.concatenate([part.bootstraps for part in parts]),
            np.concatenate([part.rewards for part in parts]),
        )

    @cached_property
    def lengths(self) -> np.ndarray:
        """In steps."""
        return np.array(self.rows.lengths) - self.bootstraps

    @cached_property
    def step_rows(self) -> np.ndarray:
        """The row of each step. The next row holds the state that the step led to, unless it ended the task."""
        return np.arange(len(self.rewards)) + np.repeat(self.bootstraps.cumsum() - self.bootstraps, self.lengths)

    @cached_property
    def continues(self) -> np.ndarray:
        """For each step, whether the task went on after it."""
        flags = np.ones(len(self.rewards), dtype=bool)
        flags[np.cumsum(self.lengths) - 1] = self.bootstraps
        return flags

    def steps(self) -> Episodes:
        rows = torch.as_tensor(self.step_rows, device=self.rows.actions.device)
        return self.rows.select(rows, self.lengths.tolist())

    def head(self, n_steps: int) -> "Segments":
        """The first segments, up to the one that holds this many steps."""
        lengths = self.lengths
        starts = lengths.cumsum() - lengths
        return self if n_steps > starts[-1] else self._take(starts[starts < n_steps], lengths[starts < n_steps])

    def sample(self, n_steps: int, longest: int) -> "Segments":
        """About so many steps, in random parts of at most ``longest``. An LSTM's segments stay whole."""
        starts = np.cumsum(self.lengths) - self.lengths
        if self.rows.lstm_states is None:
            starts = np.union1d(starts, np.arange(0, len(self.rewards), longest))
        order = torch.randperm(len(starts)).numpy()
        lengths = np.diff(starts, append=len(self.rewards))[order]
        count = np.searchsorted(lengths.cumsum(), n_steps) + 1
        return self._take(starts[order[:count]], lengths[:count])

    def _take(self, starts: np.ndarray, lengths: np.ndarray) -> "Segments":
        """Runs of steps, none of which crosses the end of a segment."""
        bootstraps = self.continues[starts + lengths - 1]
        rows = torch.as_tensor(runs(self.step_rows[starts], lengths + bootstraps), device=self.rows.actions.device)
        taken = self.rows.select(rows, (lengths + bootstraps).tolist())
        if self.rows.lstm_states is not None:
            taken = replace(
                taken, lstm_states=self.rows.lstm_states[:, :, :, np.cumsum(self.lengths).searchsorted(starts, "right")]
            )
        return Segments(taken, bootstraps, self.rewards[runs(starts, lengths)])


def runs(starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """The ranges with these starts and lengths, one after another."""
    return np.arange(lengths.sum()) + np.repeat(starts - (lengths.cumsum() - lengths), lengths)
