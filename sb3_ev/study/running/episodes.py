"""A run's episodes: that each is reported, and when they have reached a goal."""

from collections import deque
from collections.abc import Mapping
from copy import deepcopy
from statistics import fmean
from typing import SupportsFloat, cast

import gymnasium as gym
from stable_baselines3.common.env_util import unwrap_wrapper
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import VecEnv

GOAL_WINDOW = 20
#: A Monitor's report: the reward as ``r``, and the environment's number as ``env``.
Episode = Mapping[str, float]


class ReportEveryEpisode(gym.Wrapper):
    """Reports the episodes that a Monitor misses, since Zoo puts it beneath a file's wrappers.

    A wrapper may end an episode before the Monitor does, or drop its report. It may also end only a life, and
    go on with the game. What tells them apart is whether the next reset reaches the Monitor, so it is made at once.
    """

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self._monitor = cast(Monitor | None, unwrap_wrapper(env, Monitor))
        self._next_start: tuple[object, dict[str, object]] | None = None

    def step(self, action: object) -> tuple[object, SupportsFloat, bool, bool, dict[str, object]]:
        observation, reward, terminated, truncated, info = self.env.step(action)
        if (terminated or truncated) and "episode" not in info and self._monitor:
            observation, info, rewards = deepcopy(observation), dict(info), self._monitor.rewards
            self._next_start = self.env.reset()
            if self._monitor.rewards is not rewards:
                info["episode"] = {"r": sum(rewards), "l": len(rewards), **self._monitor.current_reset_info}
        return observation, reward, terminated, truncated, info

    def reset(
        self, *, seed: int | None = None, options: dict[str, object] | None = None
    ) -> tuple[object, dict[str, object]]:
        start, self._next_start = self._next_start, None
        return start if start and seed is None and not options else self.env.reset(seed=seed, options=options)


def number_the_environments(env: VecEnv) -> None:
    """Have each episode's report say which environment played it. A Monitor adds its reset info to every report."""
    for index, reset_info in enumerate(env.get_attr("current_reset_info")):
        reset_info["env"] = index


class Goal:
    """Whether the latest episodes, 20 or more, average a reward.

    Environments that start together end their short episodes first and their long ones last. So the window
    holds only whole batches of episodes, or where batches cut episodes, reaches back to every environment's latest.
    """

    def __init__(self, reward: float, n_envs: int, whole_batches: bool) -> None:
        self.reward, self.reached = reward, False
        self._whole_batches = whole_batches and n_envs > 1
        self._n_envs = 1 if whole_batches else n_envs
        self._window: deque[list[Episode]] = deque()

    def add(self, episodes: list[Episode]) -> None:
        for group in [episodes] if self._whole_batches else [[episode] for episode in episodes]:
            self._window.append(group)
            while self._is_enough(list(self._window)[1:]):
                self._window.popleft()
            if self._is_enough(list(self._window)):
                self.reached |= fmean(each["r"] for group in self._window for each in group) >= self.reward

    def _is_enough(self, groups: list[list[Episode]]) -> bool:
        players = [episode.get("env") for group in groups for episode in group]
        # A VecMonitor writes reports of its own, which name no environment.
        return len(players) >= GOAL_WINDOW and (None in players or len(set(players)) >= self._n_envs)
