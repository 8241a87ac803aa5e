"""Exactly K whole episodes from any number of environments."""

import math
from dataclasses import dataclass
from functools import partial

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.policies.episodes import Observations
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.sampling import Sampler
from sb3_ev.rollout.collector import Collector, EpisodeListener, StepListener
from sb3_ev.rollout.envs.resets import resets_restart
from sb3_ev.rollout.envs.starts import SharedStarts
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.storage.episode_buffer import SPARE, EpisodeBuffer

DEFAULT_STEP_LIMIT = 100_000


@dataclass(frozen=True)
class Deal:
    """Which episodes a batch is to have.

    :ivar first_env: where the deal starts, so that over many batches every environment plays as often
    :ivar step_limit: a longer episode is an error
    :ivar most_steps: no further episode is begun once so many steps have been played
    :ivar enough_steps: the same, but only once two episodes have ended
    :ivar whole_groups: whether an episode that began before the groups did is left out, and played as spare
    :ivar constant_actions: one for each episode, to be played in place of the policy's
    :ivar longest: a group's episodes are cut off after so many steps
    """

    n_episodes: int
    starts: SharedStarts
    first_env: int = 0
    step_limit: int = DEFAULT_STEP_LIMIT
    most_steps: float = math.inf
    enough_steps: float = math.inf
    whole_groups: bool = False
    constant_actions: np.ndarray | None = None
    longest: float = math.inf


def first_numbers(first_env: int, n_envs: int) -> list[int]:
    """The number of each environment's first episode in a deal."""
    return [(index - first_env) % n_envs for index in range(n_envs)]


class EpisodeCollector(Collector):
    """Deals the K episodes out to the environments before any is played, then finishes them all.

    Since no length is known at the deal, neither short episodes nor quick environments are favoured.
    """

    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        super().__init__(env, observations, fresh)
        self.rests = self.stepper.can_rest
        self.can_restart = resets_restart(env)
        #: The environments whose Monitor has yet to report steps that were learned from.
        self._unreported: set[int] = set()
        #: The number of the episode that each environment plays.
        self._playing = np.full(env.num_envs, SPARE)

    def start_over(self, observations: VecEnvObs) -> None:
        before = self.stepper.bare_observations
        self.stepper.take_over(observations)
        self._unreported.clear()
        # After a reset that may not have restarted it, an episode that was under way is still played out as spare.
        if self.can_restart:
            # A game may ignore the reset all the same, and then shows what it showed before.
            pairs = list(zip(before, self.stepper.bare_observations, strict=True))
            for index in range(self.env.num_envs):
                self.mid_episode[index] &= all(np.array_equal(old[index], new[index]) for old, new in pairs)

    def collect(
        self,
        policy: Policy,
        buffer: EpisodeBuffer,
        gamma: float,
        deal: Deal,
        on_step: StepListener | None = None,
        on_episode: EpisodeListener | None = None,
    ) -> bool:
        """Fill the buffer. If ``on_step`` returns False, so does this, and the buffer has the episodes that ended.

        :param on_episode: gets the last info of each episode of the batch
        """
        starts = deal.starts
        n_envs = self.env.num_envs
        buffer.reset()
        self._take_up(policy)
        if deal.constant_actions is not None:
            self.sampler = _ConstantActions(self.sampler, deal.constant_actions, self._playing)
        starts.upcoming = first_numbers(deal.first_env, n_envs)
        shares = [list(range(first, deal.n_episodes, n_envs)) for first in starts.upcoming]
        with starts.active(deal.longest):
            if any(self.mid_episode) and self.can_restart:
                self.start_over(self.env.reset())
            for index, share in enumerate(shares):
                # An episode that could not be reset is played out as spare steps.
                if share and (
                    self.mid_episode[index] or (deal.whole_groups and not starts.has_started(index, share[0]))
                ):
                    share.insert(0, SPARE)
            finished = self._play_shares(buffer, deal, shares, on_step, on_episode)
        starts.move_on(deal.n_episodes)
        if buffer.seeds:
            buffer.finish()
            buffer.discount(gamma)
        return finished

    def _play_shares(
        self,
        buffer: EpisodeBuffer,
        deal: Deal,
        shares: list[list[int]],
        on_step: StepListener | None,
        on_episode: EpisodeListener | None,
    ) -> bool:
        """Play each environment's list of episodes, given by their numbers in the batch."""
        starts = deal.starts
        n_envs = len(shares)
        first_step = self.n_steps
        ages = [0] * n_envs
        shares = [share[::-1] for share in shares]
        while any(shares):
            busy = [index for index, share in enumerate(shares) if share]
            indices = busy if self.rests else list(range(n_envs))
            numbers = [shares[index][-1] if shares[index] else SPARE for index in indices]
            seeds = [starts.seeds.get(index) for index in indices]
            for index, number in zip(indices, numbers, strict=True):
                self._playing[index] = number
                if number != SPARE:
                    starts.upcoming[index] = number + n_envs
            steps_left = deal.step_limit - max([ages[index] for index in busy])
            n_steps, dones, infos, goes_on = self._play_until_done(
                indices, steps_left, partial(buffer.add, numbers), on_step
            )
            for index, number, seed, done, info in zip(indices, numbers, seeds, dones, infos, strict=True):
                ages[index] = 0 if done else ages[index] + n_steps
                if shares[index] and ages[index] >= deal.step_limit:
                    raise ValueError(
                        f"An episode is still going after episode_step_limit={deal.step_limit} steps, and this "
                        "method learns from whole episodes. Wrap the environment in "
                        "gymnasium.wrappers.TimeLimit, raise episode_step_limit, or use EVAC."
                    )
                if not done:
                    continue
                del shares[index][-1:]
                if number != SPARE:
                    buffer.end_episode(number, seed)
                n_played = self.n_steps - first_step
                if n_played >= deal.most_steps or (n_played >= deal.enough_steps and len(buffer.seeds) > 1):
                    shares[index].clear()
                if self._counts(index, number, info) and on_episode:
                    on_episode(info)
            if not goes_on:
                return False
        return True

    def _counts(self, index: int, number: int, info: Info) -> bool:
        """Where each life is an episode, a game's record can come at the end of a spare one."""
        has_record = "episode" in info
        counts = number != SPARE or (has_record and index in self._unreported)
        if has_record:
            self._unreported.discard(index)
        elif counts:
            self._unreported.add(index)
        return counts


class _ConstantActions(Sampler):
    """Plays the action of each environment's present episode, whatever it observes."""

    def __init__(self, usual: Sampler, actions: np.ndarray, playing: np.ndarray) -> None:
        super().__init__(usual.policy, len(playing), usual.path)
        self._actions = actions
        self._playing = playing

    def sample(self, indices: np.ndarray, observations: Observations, masks: np.ndarray | None) -> np.ndarray:
        return self._actions[self._playing[indices]]
