"""What both kinds of batch share: letting a policy play in some environments."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.policies.episodes import Observations
from sb3_ev.policies.kinds import Policy, is_maskable
from sb3_ev.policies.sampling import Sampler, make_sampler
from sb3_ev.rollout.envs.masks import read_masks, require_masks
from sb3_ev.rollout.envs.steppers import Info, make_stepper


class Step(NamedTuple):
    """One step of the environments ``indices``. Every other field has a row for each of them."""

    indices: list[int]
    observations: Observations
    actions: np.ndarray
    clipped_actions: np.ndarray
    action_masks: np.ndarray | None
    rewards: list[float]
    dones: list[bool]
    infos: list[Info]


class Stretch(NamedTuple):
    """A stretch is the steps up to an episode's end, with the last one's dones and infos."""

    n_steps: int
    dones: list[bool]
    infos: list[Info]
    goes_on: bool


#: Sees each step, and may change its rewards. False stops the play.
StepListener = Callable[[Step], bool]
#: Gets the last info of an episode.
EpisodeListener = Callable[[Info], None]
#: Keeps the observations, actions, rewards and masks of one step.
Recorder = Callable[[Observations, np.ndarray, Sequence[float], np.ndarray | None], None]


class Collector:
    """Plays in a VecEnv, and knows where its environments stand.

    :param observations: what the environments last returned
    :param fresh: whether every environment stands at the start of an episode
    """

    sampler: Sampler
    #: Whether an environment may stand still while the others step.
    rests = False

    def __init__(self, env: VecEnv, observations: VecEnvObs, fresh: bool = True) -> None:
        self.env = env
        self.stepper = make_stepper(env, observations)
        self.mid_episode = [not fresh] * env.num_envs
        #: Environment steps taken so far, the spare ones included.
        self.n_steps = 0
        #: The info that each environment ended its latest episode with.
        self.last_infos: dict[int, Info] = {}

    def start_over(self, observations: VecEnvObs) -> None:
        """Go on from what a reset has returned."""
        self.stepper.take_over(observations)
        self.mid_episode = [False] * self.env.num_envs

    def _take_up(self, policy: Policy) -> None:
        """Start a batch with the policy as it is now."""
        if is_maskable(type(policy)):
            require_masks(self.env)
        self.sampler = make_sampler(policy, self.env.num_envs)
        self._clip = action_clipper(policy)

    def _play_until_done(
        self, indices: list[int], max_steps: int, record: Recorder, on_step: StepListener | None
    ) -> Stretch:
        """Step until some episode ends, or until ``on_step`` returns False."""
        stepper = self.stepper
        policy = self.sampler.policy
        rows = np.array(indices)
        masked = is_maskable(type(policy))
        goes_on = True
        for index in indices:
            self.mid_episode[index] = True
        n_steps = 0
        while n_steps < max_steps:
            n_steps += 1
            latest = stepper.observations
            if isinstance(latest, dict):
                observations: Observations = {key: entry.take(rows, 0) for key, entry in latest.items()}
            else:
                observations = latest.take(rows, 0)
            masks = read_masks(self.env, indices) if masked else None
            actions = self.sampler.sample(rows, observations, masks)
            clipped_actions = self._clip(actions)
            rewards, dones, infos = stepper.step(indices, clipped_actions)
            self.n_steps += len(indices)
            record(observations, actions, rewards, masks)
            if on_step:
                goes_on = on_step(Step(indices, observations, actions, clipped_actions, masks, rewards, dones, infos))
                if self.sampler.is_stale():
                    self.sampler = make_sampler(policy, self.env.num_envs)
            if True in dones or not goes_on:
                break
        for index, done, info in zip(indices, dones, infos, strict=True):
            if done:
                self.mid_episode[index] = False
                self.last_infos[index] = info
                self.sampler.end_episode(index)
        return Stretch(n_steps, dones, infos, goes_on)


def action_clipper(policy: Policy) -> Callable[[np.ndarray], np.ndarray]:
    """What the environments get: always a new array, since they may write into it."""
    space = policy.action_space
    if not isinstance(space, spaces.Box):
        return np.ndarray.copy
    if policy.squash_output:
        return policy.unscale_action
    return lambda actions: np.minimum(np.maximum(actions, space.low), space.high)
