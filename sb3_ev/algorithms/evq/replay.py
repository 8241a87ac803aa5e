"""The replay keeps every step that was played, up to a limit, and stores each observation once."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import get_obs_shape
from stable_baselines3.common.type_aliases import DictReplayBufferSamples, ReplayBufferSamples
from stable_baselines3.common.vec_env import VecNormalize

from sb3_ev.policies.episodes import Observations, as_tensors, entries, join_observations, map_observations
from sb3_ev.rollout.envs.masks import check_masks
from sb3_ev.support.checks import check_finite

#: What a row holds: a step after which the task went on, a step that ended it, or only a state that was reached.
CONTINUES = 0
ENDS = 1
REACHED = 2
_GROWTH = 1.25


class Layout(NamedTuple):
    """This is what a replay's rows must fit."""

    observation_space: spaces.Space
    action_space: spaces.Space
    has_masks: bool


@dataclass(frozen=True)
class Rows:
    """A row is a state and the step from it. After one that ``CONTINUES``, its environment's next is the next state."""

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

    def map(self, function: Callable[[np.ndarray], np.ndarray]) -> "Rows":
        return Rows(
            map_observations(function, self.observations),
            function(self.actions),
            None if self.action_masks is None else function(self.action_masks),
            function(self.rewards),
            function(self.kinds),
        )

    def take(self, places: np.ndarray) -> "Rows":
        return self.map(lambda array: array.take(places, 0))


class Replay:
    """A replay is a ring of rows, each of which points to the next row of its own environment.

    Rows are numbered in the order of their arrival. A row points only to a later one, so the ring's seam, where the
    oldest are written over, never cuts a sequence. ``add``, ``sample``, ``size`` and ``reset`` are SAC's.
    """

    def __init__(self, capacity: int, layout: Layout, device: torch.device) -> None:
        self.capacity = capacity
        self.layout = layout
        self.device = device
        self.reset()

    # SAC's methods

    def reset(self) -> None:
        """Empty the replay."""
        self.n_added = 0
        #: The steps that have come from elsewhere, and that the Q net has yet to catch up on.
        self.n_unseen = 0
        self.rows: Rows | None = None
        self._following = np.zeros(0, np.int64)
        #: The number of each environment's latest row.
        self._latest = np.zeros(0, np.int64)

    def size(self) -> int:
        """Count the steps of all environments."""
        return int(np.count_nonzero(self.rows.kinds[: self.n_rows] != REACHED)) if self.rows else 0

    def add(
        self,
        obs: Observations,
        next_obs: Observations,
        action: np.ndarray,
        reward: np.ndarray,
        done: np.ndarray,
        infos: Sequence[Mapping[str, Any]],
        action_masks: np.ndarray | None = None,
        next_action_masks: np.ndarray | None = None,
    ) -> None:
        """Store one step of each environment. As in SAC, a ``Box`` action is scaled to run from -1 to 1.

        A maskable policy also needs the masks of both states.
        """
        observation_space, action_space, has_masks = self.layout
        rewards = np.array(reward, float).ravel()
        n_envs = len(rewards)
        try:
            both = [_fitted(each, observation_space, n_envs) for each in (obs, next_obs)]
            actions = _unscaled(np.reshape(action, (n_envs, int(np.prod(action_space.shape or ())))), action_space)
            is_cut = np.array([info.get("TimeLimit.truncated", False) for info in infos], bool)
            kinds = np.where(np.reshape(done, n_envs).astype(bool) & ~is_cut, ENDS, CONTINUES).astype(np.int8)
        except (ValueError, KeyError) as error:
            raise ValueError(
                f"add takes one row for each reward, with observations of {observation_space} and actions of "
                f"{action_space}. These do not fit: {error}"
            ) from error
        masks: list[np.ndarray | None] = [None, None]
        if has_masks:
            if action_masks is None or next_action_masks is None:
                raise ValueError("This policy is maskable, so add needs action_masks and next_action_masks.")
            masks = [check_masks(each, action_space, n_envs) for each in (action_masks, next_action_masks)]
        steps = Rows(both[0], actions, masks[0], rewards, kinds)
        reached = Rows(both[1], actions, masks[1], np.zeros(n_envs), np.full(n_envs, REACHED, np.int8))
        rows = Rows.join([steps, reached]).take(np.arange(2 * n_envs).reshape(2, -1).T.ravel())
        for kind, numbers in (("observation", rows.observations), ("action", actions), ("reward", rewards)):
            check_finite(kind, numbers)
        self.store(rows, np.full(n_envs, 2), np.ones(n_envs, bool))
        self.n_unseen += n_envs

    def sample(self, batch_size: int, env: VecNormalize | None = None) -> ReplayBufferSamples | DictReplayBufferSamples:
        """Draw steps uniformly, and normalize them if ``env`` is given.

        After a played step that ended the task, the next observation is not the terminal one, which is not kept.
        """
        if self.rows is None or not self.size():
            raise ValueError("The replay is empty. Call learn, or add steps first.")
        places = np.random.choice(np.flatnonzero(self.rows.kinds[: self.n_rows] != REACHED), batch_size)
        steps = self.take(places)
        following = self.take(np.where(self._following[places] < 0, places, self._following[places]))
        actions = steps.actions
        space = self.layout.action_space
        if isinstance(space, spaces.Box):
            actions = (2 * (actions - space.low.ravel()) / (space.high - space.low).ravel() - 1).clip(-1, 1)
        rewards = env.normalize_reward(steps.rewards) if env else steps.rewards
        parts: list[Any] = [
            env.normalize_obs(steps.observations) if env else steps.observations,
            actions,
            env.normalize_obs(following.observations) if env else following.observations,
            (steps.kinds == ENDS).astype(np.float32)[:, None],
            rewards.astype(np.float32)[:, None],
        ]
        samples: Any = DictReplayBufferSamples if isinstance(steps.observations, dict) else ReplayBufferSamples
        return samples(*(as_tensors(part, self.device) for part in parts))

    # The ring

    @property
    def n_rows(self) -> int:
        return min(self.n_added, self.capacity)

    def state(self) -> dict[str, Any]:
        """Return the ring as plain data. Its arrays are views, so it takes no memory."""
        rows = self.rows and vars(self.rows.map(lambda array: array[: self.n_rows]))
        return {"rows": rows, "following": self._following[: self.n_rows], "n_added": self.n_added}

    def restore(self, state: Mapping[str, Any]) -> None:
        """Replace the rows with the newest of a ``state`` that fit, from the oldest on."""
        n_stored = len(state["following"])
        numbers = np.arange(state["n_added"] - min(n_stored, self.capacity), state["n_added"])
        self.reset()
        if len(numbers):
            self.rows = Rows(**state["rows"]).take(numbers % n_stored)
            self._following = (state["following"][numbers % n_stored] - numbers[0]).clip(-1)
            self.n_added = len(numbers)

    def resized(self, capacity: int) -> "Replay":
        """Return a copy with the newest rows that fit."""
        copy = Replay(capacity, self.layout, self.device)
        copy.restore(self.state())
        copy.n_unseen = self.n_unseen
        return copy

    def store(self, rows: Rows, counts: np.ndarray, mid_episode: np.ndarray) -> None:
        """Store a batch.

        :param counts: how many of the rows each environment has, in turn
        :param mid_episode: for each environment, whether its first row is in an episode that was under way
        """
        if self.rows is None:
            self.rows = rows.take(np.zeros(0, int))
        pairs = zip(rows.arrays(), self.rows.arrays(), strict=True)
        if not all(np.can_cast(new.dtype, stored.dtype, "same_kind") for new, stored in pairs):
            self.rows = Rows.join([self.rows, rows.take(np.zeros(0, int))])  # Integers would cut these floats off.
        if len(self._latest) != len(counts):
            self._latest = np.full(len(counts), -1)
        firsts = counts.cumsum() - counts
        lasts = counts.cumsum() - 1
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
        """Take note that the next steps come from other environments."""
        self._latest = np.zeros(0, np.int64)

    def draw(self, count: int, recency: float = 1.0) -> np.ndarray:
        """Draw row numbers. A row's age is the replay's size times a uniform number to the power ``recency``."""
        ages = self.n_rows * torch.rand(count, dtype=torch.float64).numpy() ** recency
        return self.n_added - 1 - ages.astype(np.int64)

    def take(self, numbers: np.ndarray) -> Rows:
        assert self.rows is not None
        return self.rows.take(numbers % self.capacity)

    def sequences(self, starts: np.ndarray, length: int) -> Rows:
        """Return ``length`` steps from each start and the state after them, in rows that go by time first.

        A sequence goes on into its environment's next episode, so that first steps are drawn as often as later ones.
        Past its environment's latest row, it is padded with rows that hold no step.
        """
        numbers = np.empty((length + 1, len(starts)), np.int64)
        is_padding = np.zeros((length + 1, len(starts)), bool)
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
        return numbers >= self.n_added - self.n_rows

    def _awaits(self, rows: Rows, firsts: np.ndarray) -> np.ndarray:
        """For each environment, say whether its latest row is the reached state that its new rows start in."""
        if not self.n_added:
            return np.zeros(len(firsts), bool)
        latest = self.take(self._latest.clip(self.n_added - self.n_rows))
        found = self._holds(self._latest) & (latest.kinds == REACHED)
        for stored, new in zip(entries(latest.observations), entries(rows.observations), strict=True):
            found &= (stored == new[firsts]).reshape(len(firsts), -1).all(1)
        return found

    def _make_room(self) -> None:
        assert self.rows is not None
        if len(self._following) < self.n_rows:
            if not all(array.flags.owndata for array in (*self.rows.arrays(), self._following)):  # As after unpickling.
                self.rows = self.rows.take(np.arange(len(self._following)))
                self._following = self._following.copy()
            length = min(self.capacity, int(_GROWTH * self.n_rows))
            for array in (*self.rows.arrays(), self._following):
                array.resize((length, *array.shape[1:]), refcheck=False)  # In place, so that no second copy is held.


def _fitted(observations: Any, space: spaces.Space, n_rows: int) -> Any:
    """Give observations the type and the shape that played ones have."""
    if isinstance(space, spaces.Dict):
        return {key: _fitted(observations[key], entry, n_rows) for key, entry in space.items()}
    return np.asarray(observations, space.dtype).reshape(n_rows, *get_obs_shape(space))


def _unscaled(actions: np.ndarray, space: spaces.Space) -> np.ndarray:
    if not isinstance(space, spaces.Box):
        return actions.astype(np.int64)
    if np.abs(actions).max() > 1 + 1e-6:
        message = "As in SAC, add takes actions that run from -1 to 1. Pass model.policy.scale_action(action)."
        warnings.warn(message, stacklevel=3)
    return (space.low.ravel() + (actions + 1) / 2 * (space.high - space.low).ravel()).astype(np.float32)
