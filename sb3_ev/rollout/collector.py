"""Exactly K whole episodes from any number of environments."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev.policies.kinds import is_maskable
from sb3_ev.rollout.buffer import SPARE, EpisodeBuffer
from sb3_ev.rollout.fast_sampling import make_sampler
from sb3_ev.rollout.masks import read_masks, require_masks
from sb3_ev.rollout.sampling import Sampler
from sb3_ev.rollout.steppers import allows_early_resets, make_stepper

DEFAULT_STEP_LIMIT = 100_000


class Step(NamedTuple):
    """One step of the environments ``indices``. Every other field has a row for each of them."""

    indices: list[int]
    observations: Any
    actions: np.ndarray
    clipped_actions: np.ndarray
    action_masks: np.ndarray | None
    rewards: list[float]
    dones: list[bool]
    infos: list[dict[str, Any]]


class EpisodeCollector:
    """Deals the K episodes out to the environments before any is played, then finishes them all.

    Since no length is known at the deal, neither short episodes nor quick environments are favoured.

    :param observations: what the environments last returned
    :param fresh: whether every environment stands at the start of an episode
    """

    sampler: Sampler

    def __init__(self, env: VecEnv, observations: Any, fresh: bool = True) -> None:
        self.env = env
        self.stepper = make_stepper(env, observations)
        self.mid_episode = [not fresh] * env.num_envs
        #: Environment steps taken so far, the spare ones included.
        self.n_steps = 0
        #: The info that each environment ended its latest episode with.
        self.last_infos: dict[int, dict[str, Any]] = {}

    def collect(
        self,
        policy: Any,
        buffer: EpisodeBuffer,
        n_episodes: int,
        step_limit: int = DEFAULT_STEP_LIMIT,
        first_env: int = 0,
        on_step: Callable[[Step], bool] | None = None,
        on_episode: Callable[[dict[str, Any]], None] | None = None,
    ) -> bool:
        """Fill the buffer, unless ``on_step`` returns False.

        :param first_env: where the deal starts, so that over many batches every environment plays as often
        :param on_episode: gets the last info of each episode of the batch
        """
        n_envs = self.env.num_envs
        buffer.reset()
        if is_maskable(type(policy)):
            require_masks(self.env)
        if any(self.mid_episode) and allows_early_resets(self.env):
            self.stepper.reset()
            self.mid_episode = [False] * n_envs
        self.sampler = make_sampler(policy, n_envs)
        shares = [list(range((index - first_env) % n_envs, n_episodes, n_envs)) for index in range(n_envs)]
        ages = [0] * n_envs
        # An episode that could not be reset is played out as spare steps.
        for index, share in enumerate(shares):
            if share and self.mid_episode[index]:
                share.insert(0, SPARE)

        while busy := [index for index, share in enumerate(shares) if share]:
            indices = busy if self.stepper.can_rest else list(range(n_envs))
            numbers = [shares[index][0] if shares[index] else SPARE for index in indices]
            steps_left = step_limit - max(ages[index] for index in busy)
            stretch = self._play_until_done(buffer, indices, numbers, steps_left, on_step)
            if stretch is None:
                return False
            n_steps, dones, infos = stretch
            for index, number, done, info in zip(indices, numbers, dones, infos, strict=True):
                ages[index] = 0 if done else ages[index] + n_steps
                if shares[index] and ages[index] >= step_limit:
                    raise ValueError(
                        f"An episode is still going after episode_step_limit={step_limit} steps, and this "
                        "method learns from whole episodes. Wrap the environment in "
                        "gymnasium.wrappers.TimeLimit, or raise episode_step_limit."
                    )
                if done:
                    self.mid_episode[index] = False
                    self.last_infos[index] = info
                    self.sampler.end_episode(index)
                    del shares[index][:1]
                    if on_episode and number != SPARE:
                        on_episode(info)
        buffer.finish()
        return True

    def _play_until_done(
        self,
        buffer: EpisodeBuffer,
        indices: list[int],
        numbers: list[int],
        max_steps: int,
        on_step: Callable[[Step], bool] | None,
    ) -> tuple[int, list[bool], list[dict[str, Any]]] | None:
        """Step until some episode ends. Gives the step count and the last dones and infos, or None if stopped."""
        stepper, policy, rows = self.stepper, self.sampler.policy, np.array(indices)
        masked, clip = is_maskable(type(policy)), _action_clipper(policy)
        for index in indices:
            self.mid_episode[index] = True
        for n_steps in range(1, max_steps + 1):  # noqa: B007 (read after the loop)
            latest = stepper.observations
            if isinstance(latest, dict):
                observations: Any = {key: entry.take(rows, 0) for key, entry in latest.items()}
            else:
                observations = latest.take(rows, 0)
            masks = read_masks(self.env, indices) if masked else None
            actions = self.sampler.sample(rows, observations, masks)
            clipped_actions = clip(actions)
            rewards, dones, infos = stepper.step(indices, clipped_actions)
            self.n_steps += len(indices)
            buffer.add(numbers, observations, actions, rewards, masks)
            if on_step:
                if not on_step(Step(indices, observations, actions, clipped_actions, masks, rewards, dones, infos)):
                    return None
                if self.sampler.is_stale():
                    self.sampler = make_sampler(policy, self.env.num_envs)
            if True in dones:
                break
        return n_steps, dones, infos


def _action_clipper(policy: Any) -> Callable[[np.ndarray], np.ndarray]:
    """What the environments get: always a new array, since they may write into it."""
    space = policy.action_space
    if not isinstance(space, spaces.Box):
        return np.ndarray.copy
    if policy.squash_output:
        return policy.unscale_action
    return lambda actions: np.minimum(np.maximum(actions, space.low), space.high)
