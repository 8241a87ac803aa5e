"""Storage for one batch of whole episodes."""

from collections.abc import Sequence
from itertools import chain
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.utils import obs_as_tensor

from sb3_ev.policies.episodes import Episodes, join_observations
from sb3_ev.rollout.storage.returns import discounted_sums
from sb3_ev.support.checks import check_finite

#: The episode number of a step that belongs to no episode of the batch.
SPARE = -1


class EpisodeBuffer:
    """Takes steps in the order played, and lays them out episode after episode.

    After ``finish``, each array has one row per step and no padding.
    """

    def __init__(self, gamma: float) -> None:
        self.gamma = gamma
        self.reset()

    def reset(self) -> None:
        self._steps: list[tuple[Any, ...]] = []
        self.observations: Any = np.zeros(0)
        self.actions = np.zeros(0)
        self.action_masks: np.ndarray | None = None
        self.rewards = np.zeros(0)
        self.lengths: list[int] = []
        #: Each step's index within its episode.
        self.times = np.zeros(0, dtype=int)
        self.n_spare_steps = 0
        self._returns: Any = 0.0
        #: The rewards and the discount that the returns were last summed with, and those sums.
        self._summed: tuple[Any, float | None, Any] = (None, None, 0.0)
        self.full = False

    def add(
        self,
        episode_numbers: Sequence[int],
        observations: Any,
        actions: np.ndarray,
        rewards: Sequence[float],
        action_masks: np.ndarray | None,
    ) -> None:
        """Keep one step of some environments. The arguments are not copied."""
        self._steps.append((episode_numbers, observations, actions, rewards, action_masks))

    def finish(self) -> None:
        """Drop the spare steps and sort the rest by episode."""
        numbers, observations, actions, rewards, masks = zip(*self._steps, strict=True)
        self._steps = []
        episode_of_step = np.fromiter(chain.from_iterable(numbers), int)
        self.n_spare_steps = int(np.count_nonzero(episode_of_step == SPARE))
        order = np.argsort(episode_of_step, kind="stable")[self.n_spare_steps :]
        self.observations = join_observations(lambda steps: np.concatenate(steps)[order], observations)
        self.actions = np.concatenate(actions)[order]
        self.action_masks = None if masks[0] is None else np.concatenate(masks)[order]
        self.rewards = np.fromiter(chain.from_iterable(rewards), float)[order]
        lengths = np.bincount(episode_of_step[order])
        self.lengths = lengths.tolist()
        self.times = np.arange(len(order)) - np.repeat(lengths.cumsum() - lengths, lengths)
        check_finite("observation", self.observations)
        check_finite("reward", self.rewards)
        self.full = True

    @property
    def returns(self) -> np.ndarray:
        """They follow a callback's change to ``rewards``, and keep its changes to themselves."""
        rewards, gamma, before = self._summed
        if gamma != self.gamma or not np.array_equal(rewards, self.rewards):
            sums = discounted_sums(self.rewards, self.lengths, self.gamma)
            self._returns = sums + (self._returns - before)
            self._summed = (self.rewards.copy(), self.gamma, sums)
        return self._returns

    @returns.setter
    def returns(self, returns: np.ndarray) -> None:
        self.returns[:] = np.reshape(returns, -1)

    @property
    def episode_starts(self) -> np.ndarray:
        return self.times == 0

    def episodes(self, device: torch.device) -> Episodes:
        masks = None if self.action_masks is None else torch.as_tensor(self.action_masks, device=device)
        actions = torch.as_tensor(self.actions, device=device)
        return Episodes(obs_as_tensor(self.observations, device), actions, self.lengths, masks)
