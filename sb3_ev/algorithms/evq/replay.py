"""Every step that was played, up to a limit, with each observation stored once."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from sb3_ev.policies.episodes import Observations, entries, join_observations, map_observations

#: What a row holds: a step after which the task went on, a step that ended it, or only a state that was reached.
CONTINUES, ENDS, REACHED = 0, 1, 2
_GROWTH = 1.25


@dataclass(frozen=True)
class Rows:
    """States, and the step from each. After a row that ``CONTINUES``, its environment's next row is the next state."""

    observations: Observations
    actions: np.ndarray
    action_masks: np.ndarray | None
    rewards: np.ndarray
    kinds: np.ndarray

    @staticmethod
    def join(parts: Sequence["Rows"]) -> "Rows":
        masks = [part.action_masks for part in parts if part.action_masks is not None]
        return Rows(
            join_observations(np.concatenate, [part.observations for part in parts]),
            np.concatenate([part.actions for part in parts]),
            np.concatenate(masks) if masks else None,
            np.concatenate([part.rewards for part in parts]),
            np.concatenate([part.kinds for part in parts]),
        )

    def arrays(self) -> list[np.ndarray]:
        masks = [] if self.action_masks is None else [self.action_masks]
        return [*entries(self.observations), self.actions, *masks, self.rewards, self.kinds]

    def take(self, places: np.ndarray) -> "Rows":
        return Rows(
            map_observations(lambda entry: entry.take(places, 0), self.observations),
            self.actions.take(places, 0),
            None if self.action_masks is None else self.action_masks.take(places, 0),
            self.rewards.take(places),
            self.kinds.take(places),
        )


class Replay:
    """A ring of rows, each of which points to the next row of its own environment.

    Rows are numbered in the order of their arrival. A row points only to a later one, so the ring's seam, where the
    oldest are written over, never cuts a sequence.
    """

    def __init__(self, capacity: int) -> None:
        self.capacity = capacity
        self.n_added = 0
        self.rows: Rows | None = None
        self._following = np.zeros(0, np.int64)
        #: The number of each environment's latest row.
        self._latest = np.zeros(0, np.int64)

    @staticmethod
    def from_rows(capacity: int, rows: Rows | None, following: np.ndarray) -> "Replay":
        """From the results of ``in_order``. It keeps the newest that fit."""
        replay, n_dropped = Replay(capacity), max(len(following) - capacity, 0)
        replay.rows = rows and rows.take(np.arange(n_dropped, len(following)))
        replay._following, replay.n_added = (following[n_dropped:] - n_dropped).clip(-1), len(following) - n_dropped
        return replay

    def in_order(self) -> tuple[Rows | None, np.ndarray]:
        """The rows from the oldest on, and the place among them that each points to, or -1."""
        numbers = np.arange(oldest := self.n_added - self.size(), self.n_added)
        return self.rows and self.take(numbers), (self._following[numbers % self.capacity] - oldest).clip(-1)

    def resized(self, capacity: int) -> "Replay":
        return self if capacity == self.capacity else Replay.from_rows(capacity, *self.in_order())

    def size(self) -> int:
        return min(self.n_added, self.capacity)

    def add(self, rows: Rows, counts: np.ndarray, mid_episode: np.ndarray) -> None:
        """Store a batch.

        :param counts: how many of the rows each environment has, in turn
        :param mid_episode: for each environment, whether its first row is in an episode that was under way
        """
        if self.rows is None:
            self.rows = rows.take(np.zeros(0, int))
        if len(self._latest) != len(counts):
            self._latest = np.full(len(counts), -1)
        firsts, lasts = counts.cumsum() - counts, counts.cumsum() - 1
        # The state that an environment had reached is where its first step starts, and that step takes its row.
        resumes = mid_episode & self._awaits(rows, firsts)
        is_new = np.ones(len(rows.kinds), bool)
        is_new[firsts[resumes]] = False
        numbers = self.n_added + is_new.cumsum() - 1
        numbers[firsts[resumes]] = self._latest[resumes]
        following = np.roll(numbers, -1)
        following[lasts] = -1

        self.n_added += int(is_new.sum())
        self._make_room()
        linked = ~resumes & self._holds(self._latest)
        self._following[self._latest[linked] % self.capacity] = numbers[firsts[linked]]
        kept = self._holds(numbers)
        for stored, new in zip([*self.rows.arrays(), self._following], [*rows.arrays(), following], strict=True):
            stored[numbers[kept] % self.capacity] = new[kept]
        self._latest = numbers[lasts]

    def leave_episodes(self) -> None:
        """What comes next is from other environments."""
        self._latest = np.zeros(0, np.int64)

    def draw(self, count: int, recency: float = 1.0) -> np.ndarray:
        """Row numbers. A row's age is the replay's size times a uniform number to the power ``recency``."""
        ages = self.size() * torch.rand(count, dtype=torch.float64).numpy() ** recency
        return self.n_added - 1 - ages.astype(np.int64)

    def take(self, numbers: np.ndarray) -> Rows:
        assert self.rows is not None
        return self.rows.take(numbers % self.capacity)

    def sequences(self, starts: np.ndarray, length: int) -> Rows:
        """``length`` steps from each start, and the state after them: (length + 1) * len(starts) rows, time first.

        A sequence goes on into its environment's next episode, so that first steps are drawn as often as later ones.
        Past its environment's latest row, it is padded with rows that hold no step.
        """
        numbers, is_padding = np.empty((length + 1, len(starts)), np.int64), np.zeros((length + 1, len(starts)), bool)
        numbers[0] = starts
        for time in range(length):
            following = self._following.take(numbers[time] % self.capacity)
            is_padding[time + 1] = following < 0
            np.maximum(following, numbers[time], out=numbers[time + 1])
        is_padding[-1] = True
        rows = self.take(numbers.ravel())
        rows.kinds[is_padding.ravel()] = REACHED
        return rows

    def _holds(self, numbers: np.ndarray) -> np.ndarray:
        return numbers >= self.n_added - self.size()

    def _awaits(self, rows: Rows, firsts: np.ndarray) -> np.ndarray:
        """For each environment, whether its latest row is a reached state, and the one that its new rows start in."""
        if not self.n_added:
            return np.zeros(len(firsts), bool)
        latest = self.take(self._latest.clip(self.n_added - self.size()))
        found = self._holds(self._latest) & (latest.kinds == REACHED)
        for stored, new in zip(entries(latest.observations), entries(rows.observations), strict=True):
            found &= (stored == new[firsts]).reshape(len(firsts), -1).all(1)
        return found

    def _make_room(self) -> None:
        assert self.rows is not None
        if len(self._following) < self.size():
            if not all(array.flags.owndata for array in (*self.rows.arrays(), self._following)):  # As after unpickling.
                self.rows, self._following = self.rows.take(np.arange(len(self._following))), self._following.copy()
            length = min(self.capacity, int(_GROWTH * self.size()))
            for array in (*self.rows.arrays(), self._following):
                array.resize((length, *array.shape[1:]), refcheck=False)  # In place, so that no second copy is held.
