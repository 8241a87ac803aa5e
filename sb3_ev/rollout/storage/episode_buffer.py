"""Storage for one batch of whole episodes."""

from collections.abc import Sequence
from itertools import chain

import numpy as np
import torch

from sb3_ev.policies.episodes import Episodes, Observations, as_tensors, join_observations
from sb3_ev.rollout.storage.returns import discounted_sums, follow_edits
from sb3_ev.support.checks import check_finite

#: The episode number of a step that belongs to no episode of the batch.
SPARE = -1


class EpisodeBuffer:
    """Takes steps in the order played, and lays them out episode after episode.

    After ``finish`` and ``discount``, each array has one row per step and no padding.
    """

    def __init__(self) -> None:
        self.reset()

    def reset(self) -> None:
        self._steps: list[tuple[Sequence[int], Observations, np.ndarray, Sequence[float], np.ndarray | None]] = []
        self.observations: Observations = np.zeros(0)
        self.actions = np.zeros(0)
        self.action_masks: np.ndarray | None = None
        self.rewards = np.zeros(0)
        self.lengths: list[int] = []
        #: Each step's index within its episode.
        self.times = np.zeros(0, dtype=int)
        #: For each episode that has ended, by its number in the deal, the seed that it shares with its siblings.
        self.seeds: dict[int, int | None] = {}
        self.n_spare_steps = 0
        #: The returns, and the rewards and the discount that they were summed from.
        self._returns = np.zeros(0)
        self._summed_rewards = np.zeros(0)
        self._gamma = 1.0
        self.full = False

    def add(
        self,
        episode_numbers: Sequence[int],
        observations: Observations,
        actions: np.ndarray,
        rewards: Sequence[float],
        action_masks: np.ndarray | None,
    ) -> None:
        """Keep one step of some environments. The arguments are not copied."""
        self._steps.append((episode_numbers, observations, actions, rewards, action_masks))

    def end_episode(self, number: int, seed: int | None) -> None:
        self.seeds[number] = seed

    def finish(self) -> None:
        """Drop the spare steps and the episodes that have not ended, and sort the rest by episode."""
        numbers, observations, actions, rewards, masks = zip(*self._steps, strict=True)
        self._steps = []
        episode_of_step = np.fromiter(chain.from_iterable(numbers), int)
        has_ended = np.zeros(episode_of_step.max() + 2, bool)  # The last entry is that of SPARE.
        has_ended[list(self.seeds)] = True
        episode_of_step[~has_ended[episode_of_step]] = SPARE
        self.n_spare_steps = int(np.count_nonzero(episode_of_step == SPARE))
        order = np.argsort(episode_of_step, kind="stable")[self.n_spare_steps :]
        self.observations = join_observations(lambda steps: np.concatenate(steps)[order], observations)
        self.actions = np.concatenate(actions)[order]
        self.action_masks = None if masks[0] is None else np.concatenate(masks)[order]
        self.rewards = np.fromiter(chain.from_iterable(rewards), float)[order]
        lengths = np.bincount(episode_of_step[order])[sorted(self.seeds)]
        self.lengths = lengths.tolist()
        self.times = np.arange(len(order)) - np.repeat(lengths.cumsum() - lengths, lengths)
        check_finite("observation", self.observations)
        check_finite("reward", self.rewards)
        self.full = True

    def discount(self, gamma: float) -> None:
        """Sum the returns with the model's discount. A callback's edits of them are kept."""
        if not self._returns.size:
            self._returns = discounted_sums(self.rewards, self.lengths, gamma)
            self._summed_rewards = self.rewards.copy()
        elif gamma != self._gamma:
            edits = self.returns - discounted_sums(self.rewards, self.lengths, self._gamma)
            self._returns = discounted_sums(self.rewards, self.lengths, gamma) + edits
        self._gamma = gamma

    @property
    def returns(self) -> np.ndarray:
        """They follow a callback's change to ``rewards``, and keep its changes to themselves."""
        self._returns = follow_edits(self._returns, self.rewards - self._summed_rewards, self.lengths, self._gamma)
        self._summed_rewards = self.rewards.copy()
        return self._returns

    @returns.setter
    def returns(self, returns: np.ndarray) -> None:
        self.returns[:] = np.reshape(returns, -1)

    @property
    def groups(self) -> np.ndarray:
        """For each episode, a number that it shares with its siblings alone. They count up from 0."""
        numbers: dict[object, int] = {}
        starts = [("alone", number) if seed is None else seed for number, seed in sorted(self.seeds.items())]
        return np.array([numbers.setdefault(start, len(numbers)) for start in starts])

    @property
    def episode_starts(self) -> np.ndarray:
        return self.times == 0

    def episodes(self, device: torch.device) -> Episodes:
        masks = None if self.action_masks is None else torch.as_tensor(self.action_masks, device=device)
        actions = torch.as_tensor(self.actions, device=device)
        return Episodes(as_tensors(self.observations, device), actions, self.lengths, masks)
