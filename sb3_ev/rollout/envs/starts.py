"""Shared starts: the episodes of a group, called siblings, are reset with one seed and so meet the same noise."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.policies.episodes import entries
from sb3_ev.rollout.envs.seeding import SeededResets, Start, draw_seed, why_no_seeds

_STARTS_DIFFER = (
    "episodes that were reset with the same seed began with different observations, so the environment or one of its "
    "wrappers ignores seeds. Draw the start from self.np_random, after super().reset(seed=seed), and let that choose "
    "any recorded day"
)


def require_seeded_resets(env: VecEnv) -> None:
    reason = why_no_seeds(env)
    if reason:
        raise ValueError(f"group_size cannot share starts here: {reason}, or set group_size=1.")


@dataclass
class _Group:
    start: Start
    first_observation: list[np.ndarray] | None = None


class SharedStarts:
    """Hands out the starts of a VecEnv's episodes, which are numbered from the first one of the present batch.

    An environment is reset as soon as its episode ends, so the numbers reach on into the next batch. After a change
    of the groups' size, the episodes that have been started already belong to none of the new groups.
    """

    def __init__(self, env: VecEnv, device: torch.device) -> None:
        self.env = env
        self.group_size = 1
        #: False once siblings have begun with different observations.
        self.repeat = True
        #: By environment, the number of the episode that its next reset starts.
        self.upcoming = list(range(env.num_envs))
        #: By environment, the seed of the group that its present episode belongs to.
        self.seeds: dict[int, int] = {}
        #: This counts the episodes that have started, while they are numbered in turn.
        self.n_started = 0
        self._in_turn = False
        self._device = device
        self._resets: SeededResets | None = None
        self._groups: dict[int, _Group] = {}
        self._to_compare: dict[int, _Group] = {}

    @cached_property
    def _why_no_seeds(self) -> str | None:
        return why_no_seeds(self.env)

    @property
    def takes_seeds(self) -> bool:
        return self._why_no_seeds is None

    @property
    def obstacle(self) -> str | None:
        """Why these environments cannot share a start, with the cure, or None if they can as far as is known."""
        return self._why_no_seeds or (None if self.repeat else _STARTS_DIFFER)

    def regroup(self, group_size: int) -> None:
        """Give the episodes from here on this many to a start."""
        if group_size != self.group_size:
            self.group_size = group_size
            self.n_started = 0
            self._groups = {}

    def has_started(self, index: int, number: int) -> bool:
        """Whether an environment's present episode has the start of that number."""
        group = self._groups.get(number // self.group_size)
        return self.group_size == 1 or (group is not None and self.seeds.get(index) == group.start.seed)

    def move_on(self, n_episodes: int) -> None:
        """Number the episodes from the next batch on."""
        n_groups, leftover = divmod(n_episodes, self.group_size)
        later = {number - n_groups: group for number, group in self._groups.items() if number >= n_groups}
        self._groups = {} if leftover else later

    @contextmanager
    def active(self, longest: float = math.inf, in_turn: bool = False) -> Iterator[None]:
        """Resets inside this take their starts from here. Single episodes are left to the environments.

        :param longest: a group's episodes are cut off after so many steps
        :param in_turn: number the episodes in the order of their resets, and not by ``upcoming``
        """
        self._in_turn = in_turn
        if self.group_size == 1 and not self.seeds:
            yield
            return
        self._resets = self._resets or SeededResets(self.env, self._choose, self._note, self._device)
        self._resets.longest = longest
        with self._resets.active():
            yield

    def untie(self) -> None:
        """Leave each environment with noise of its own, for whoever resets it next."""
        if self._resets and self.seeds:
            self._resets.untie()
        self.seeds = {}
        self.n_started = 0
        self._groups = {}

    def _choose(self, index: int, asked: Start) -> Start:
        """A seed that the user has set serves the group that it begins."""
        options = asked.options
        if self.group_size == 1:
            # Without one more seed, siblings' environments would go on with the same random numbers.
            return asked if self.seeds.pop(index, None) is None else Start(draw_seed(), options)
        episode = self.n_started if self._in_turn else self.upcoming[index]
        self.n_started = max(self.n_started, episode + 1)
        number = episode // self.group_size
        if self._in_turn:
            self._groups.pop(number - 1, None)
        if number not in self._groups:
            self._groups[number] = _Group(Start(draw_seed() if asked.seed is None else asked.seed, options))
        group = self._groups[number]
        assert group.start.seed is not None
        self.seeds[index] = group.start.seed
        if not options:  # Those that the user has set may differ from one environment to the next.
            self._to_compare[index] = group
        return Start(group.start.seed, options or group.start.options)

    def _note(self, index: int, observation: Any) -> None:
        group = self._to_compare.pop(index, None)
        if group:
            seen = [np.array(entry) for entry in entries(observation)]
            group.first_observation = group.first_observation or seen
            self.repeat &= all(map(np.array_equal, seen, group.first_observation))
