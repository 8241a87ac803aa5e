"""This module plays an actor through a row of scenarios, and leaves its statistics and generators as they were."""

import math
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.vec_env import VecEnv, unwrap_vec_normalize

from sb3_ev.evaluation.actors import Actor, task_env
from sb3_ev.evaluation.scenarios import Scenarios, held_out_seeds
from sb3_ev.policies.episodes import entries
from sb3_ev.policies.evaluation import evaluation_mode
from sb3_ev.rollout.envs.seeding import SeededResets, Start, draw_seed
from sb3_ev.rollout.envs.steppers import Info, Stepper, make_stepper
from sb3_ev.rollout.episode_collector import DEFAULT_STEP_LIMIT
from sb3_ev.support.generators import keeping_torch_generators
from sb3_ev.variance.player import own_random_numbers

#: So many steps of the first environment are played again, to see whether the environment repeats.
_OPENING_STEPS = 300
#: A Monitor rounds its report to this.
_MONITOR_ROUNDING = 1e-6
_CPU = torch.device("cpu")


class _Step(NamedTuple):
    """A step records the first environment, with the actions of all.

    :ivar checksum: covers the observation that was acted on, and the reward of the step before
    """

    actions: np.ndarray
    checksum: int
    done: bool


def count_listed(env: VecEnv) -> int | None:
    """Return the length of the environment's ``Scenarios``, if it has that wrapper."""
    if not any(env.env_is_wrapped(Scenarios)):
        return None
    counts = set(env.get_attr("n_scenarios"))
    if len(counts) > 1:
        raise ValueError("These environments have different lists of Scenarios. Give each of them the whole list.")
    return counts.pop()


class Course:
    """A course is a row of held-out scenarios. Of n environments, number i plays scenarios i, i + n and so on.

    :param has_lives: whether a wrapper ends an episode in mid-game. Only a Monitor's report then ends a scenario.
    """

    def __init__(self, env: VecEnv, n_episodes: int, seed: int = 0, has_lives: bool = False) -> None:
        self.env = task_env(env)
        self.n_listed = count_listed(self.env)
        self.seeds = held_out_seeds(n_episodes, seed, self.n_listed or 1)
        self._has_lives = has_lives
        self._resets = SeededResets(self.env, self._next_start, lambda *_: None, _CPU)
        with keeping_torch_generators(_CPU):
            self._spare_seed = draw_seed()
        #: This lists the scenario that each environment is in.
        self._playing: list[int] = []
        self._opening: list[_Step] = []

    def _next_start(self, index: int, _: object) -> Start:
        number = self._playing[index] + self.env.num_envs
        # What follows the last scenario is not held out, since training may go on from it.
        return Start(self.seeds[number] if number < len(self.seeds) else self._spare_seed + index)

    @contextmanager
    def _started(self, actor: Actor) -> Iterator[Stepper]:
        n_envs = self.env.num_envs
        self._resets.device = actor.network.device if isinstance(actor.network, BasePolicy) else _CPU
        with ExitStack() as undo:
            undo.enter_context(own_random_numbers(self._resets.device, self.seeds[0]))
            undo.enter_context(self._resets.active())
            if isinstance(actor.network, BasePolicy):
                undo.enter_context(evaluation_mode(actor.network))
                # predict would set the mode of every module again at every step, which takes a fifth of its time.
                vars(actor.network)["set_training_mode"] = lambda mode: None
                undo.callback(delattr, actor.network, "set_training_mode")
            _freeze_statistics(self.env, undo)
            self._playing = list(range(-n_envs, 0))
            stepper = make_stepper(self.env, self.env.reset())
            self._playing = list(range(n_envs))
            undo.callback(stepper.fill_buffers)
            yield stepper

    def try_out(self, actor: Actor) -> None:
        """Ask for the first action, so that a faulty policy fails before any episode is played."""
        with self._started(actor) as stepper:
            inner = unwrap_vec_normalize(self.env)
            if inner and not all(map(np.array_equal, entries(inner.old_obs), entries(stepper.observations))):
                raise ValueError(
                    "A wrapper outside VecNormalize changes the observations, so they cannot be had in the task's "
                    "own units. Put your own VecEnv wrappers inside VecNormalize."
                )
            actor(stepper.observations, np.ones(self.env.num_envs, bool))
        # Resets without steps would pass for episodes that draw from no global generator.
        self._resets = SeededResets(self.env, self._next_start, lambda *_: None, _CPU)

    def play(
        self, actor: Actor, on_episode: Callable[[], object] = lambda: None, limit: int | None = None
    ) -> np.ndarray:
        """Return the actor's undiscounted return in each scenario.

        :param limit: an episode that takes more steps is an error
        """
        n_envs = self.env.num_envs
        limit = limit or max(DEFAULT_STEP_LIMIT, getattr(actor.policy, "episode_step_limit", None) or 0)
        returns = [0.0] * len(self.seeds)
        ages = [0] * n_envs
        starts = np.ones(n_envs, bool)
        busy = list(range(min(n_envs, len(returns))))
        rewards: list[float] = []
        self._opening = []
        with self._started(actor) as stepper:
            while busy:
                actions = actor(stepper.observations, starts)
                stepped = busy if stepper.can_rest else list(range(n_envs))
                is_recorded = len(self._opening) < _OPENING_STEPS and busy[0] == 0
                checksum = _checksum(stepper, rewards) if is_recorded else 0
                rewards, dones, infos = stepper.step(stepped, actions[stepped])
                if is_recorded:
                    self._opening.append(_Step(actions, checksum, dones[0]))
                for index, reward, done, info in zip(stepped, rewards, dones, infos, strict=True):
                    starts[index] = done
                    if index not in busy:
                        continue
                    number = self._playing[index]
                    returns[number] += reward
                    ages[index] += 1
                    if done and ("episode" in info or not self._has_lives):
                        returns[number] = _own_return(returns[number], info, actor, number)
                        ages[index] = 0
                        self._playing[index] += n_envs
                        busy = [each for each in busy if self._playing[each] < len(returns)]
                        on_episode()
                    elif ages[index] >= limit:
                        raise ValueError(
                            f"{actor.subject} did not end an episode within {limit:,} steps. "
                            "Wrap the environment in gymnasium.wrappers.TimeLimit."
                        )
        return np.array(returns)

    def repeats(self, actor: Actor) -> bool:
        """Return whether the first actions of the actor's play have the same effects when they are taken again."""
        rewards: list[float] = []
        with self._started(actor) as stepper:
            stepped = [0] if stepper.can_rest else list(range(self.env.num_envs))
            for step in self._opening:
                if _checksum(stepper, rewards) != step.checksum:
                    return False
                if step.done and self.n_listed:
                    break  # A listed scenario is played to its end only once.
                rewards, dones, _ = stepper.step(stepped, step.actions[stepped])
                for index, done in zip(stepped, dones, strict=True):
                    self._playing[index] += done * self.env.num_envs
        return True


def _checksum(stepper: Stepper, rewards: list[float]) -> int:
    return zlib.crc32(b"".join(rows[:1].tobytes() for rows in [np.array(rewards), *entries(stepper.observations)]))


def _own_return(total: float, info: Info, actor: Actor, number: int) -> float:
    """Return the task's own return. A Monitor has counted the rewards before any wrapper outside it changed them."""
    reported = float(info["episode"]["r"]) if "episode" in info else total
    if not math.isfinite(reported):
        raise ValueError(
            f"{actor.subject} got a NaN or infinite reward in scenario {number}. "
            "Fix the environment: SB3's VecCheckNan wrapper stops at the step where it happens."
        )
    return total if abs(reported - total) < _MONITOR_ROUNDING else reported


def _freeze_statistics(env: VecEnv, undo: ExitStack) -> None:
    """Until ``undo``, switch off a VecNormalize beneath another wrapper, and freeze Gymnasium's normalizers."""
    inner = unwrap_vec_normalize(env)
    if inner:
        undo.callback(vars(inner).update, dict(vars(inner)))
        vars(inner).update(training=False, norm_obs=False, norm_reward=False)
    layer: Any
    for layer in getattr(env.unwrapped, "envs", ()):
        while isinstance(layer, gym.Wrapper):
            if isinstance(layer, gym.wrappers.NormalizeObservation | gym.wrappers.NormalizeReward):
                undo.callback(setattr, layer, "update_running_mean", layer.update_running_mean)
                layer.update_running_mean = False
            layer = layer.env
