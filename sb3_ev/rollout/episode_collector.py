"""Exactly K whole episodes from any number of environments."""

from functools import partial

import numpy as np
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.policies.kinds import Policy
from sb3_ev.rollout.collector import Collector, EpisodeListener, StepListener
from sb3_ev.rollout.envs.resets import resets_restart
from sb3_ev.rollout.envs.starts import SharedStarts
from sb3_ev.rollout.envs.steppers import Info
from sb3_ev.rollout.storage.episode_buffer import SPARE, EpisodeBuffer

DEFAULT_STEP_LIMIT = 100_000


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
        n_episodes: int,
        step_limit: int = DEFAULT_STEP_LIMIT,
        first_env: int = 0,
        on_step: StepListener | None = None,
        on_episode: EpisodeListener | None = None,
        group_size: int = 1,
    ) -> bool:
        """Fill the buffer, unless ``on_step`` returns False.

        :param first_env: where the deal starts, so that over many batches every environment plays as often
        :param on_episode: gets the last info of each episode of the batch
        :param group_size: so many episodes in a row start from the same seed
        """
        n_envs = self.env.num_envs
        buffer.reset()
        self._take_up(policy)
        play = partial(self._play_shares, buffer, step_limit, on_step, on_episode)
        shares = [list(range((index - first_env) % n_envs, n_episodes, n_envs)) for index in range(n_envs)]
        if group_size == 1:
            if any(self.mid_episode) and self.can_restart:
                self.start_over(self.env.reset())
            # An episode that could not be reset is played out as spare steps.
            for index, share in enumerate(shares):
                if share and self.mid_episode[index]:
                    share.insert(0, SPARE)
            if not play(shares):
                return False
        else:
            # A VecEnv takes seeds only in a reset of all its environments, so the episodes go in rounds.
            starts = SharedStarts(self.stepper, n_episodes, group_size, policy.device)
            for turn in range(max(map(len, shares))):
                this_round = [share[turn : turn + 1] for share in shares]
                starts.reset({index: share[0] for index, share in enumerate(this_round) if share})
                for index in range(n_envs):
                    self.sampler.end_episode(index)
                if not play(this_round):
                    return False
        buffer.finish()
        buffer.discount(gamma)
        return True

    def _play_shares(
        self,
        buffer: EpisodeBuffer,
        step_limit: int,
        on_step: StepListener | None,
        on_episode: EpisodeListener | None,
        shares: list[list[int]],
    ) -> bool:
        """Play each environment's list of episodes, given by their numbers in the batch."""
        ages, shares = [0] * len(shares), [share[::-1] for share in shares]
        while busy := [index for index, share in enumerate(shares) if share]:
            indices = busy if self.rests else list(range(len(shares)))
            numbers = [shares[index][-1] if shares[index] else SPARE for index in indices]
            steps_left = step_limit - max([ages[index] for index in busy])
            played = self._play_until_done(indices, steps_left, partial(buffer.add, numbers), on_step)
            if played is None:
                return False
            n_steps, dones, infos = played
            self._end_episodes(indices, dones, infos)
            for index, number, done, info in zip(indices, numbers, dones, infos, strict=True):
                ages[index] = 0 if done else ages[index] + n_steps
                if shares[index] and ages[index] >= step_limit:
                    raise ValueError(
                        f"An episode is still going after episode_step_limit={step_limit} steps, and this "
                        "method learns from whole episodes. Wrap the environment in "
                        "gymnasium.wrappers.TimeLimit, raise episode_step_limit, or use EVAC."
                    )
                if done:
                    del shares[index][-1:]
                    if self._counts(index, number, info) and on_episode:
                        on_episode(info)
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
