"""Stepping a VecEnv: a chosen few of its environments where it allows that, or else all of them."""

from collections.abc import Iterable, Sequence
from multiprocessing.connection import Connection
from typing import Any, cast

import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv, VecTransposeImage, unwrap_vec_normalize
from stable_baselines3.common.vec_env.base_vec_env import VecEnvObs

from sb3_ev.policies.episodes import Observations, entries, map_observations
from sb3_ev.policies.stock import is_altered

Info = dict[str, Any]
#: Rewards, dones and infos, each with one entry per environment stepped.
StepResult = tuple[list[float], list[bool], list[Info]]


class Stepper:
    """Steps every environment through the VecEnv's own ``step``."""

    can_rest = False
    #: Whether the infos are the environments' own, which their next step may write over.
    lends_infos = False

    def __init__(self, env: VecEnv, observations: VecEnvObs) -> None:
        self.env = env
        #: Each environment's latest observation. The next step may write over it.
        self.observations = _own_copy(observations, env.observation_space)
        #: The same when they were last published, from beneath as many wrappers as can be seen through.
        self.bare_observations = self._read_bare_observations()

    def fill_buffers(self) -> None:
        """Leave the VecEnv's own attributes as its ``step`` would have, for whoever looks next."""

    def publish(self) -> None:
        """At a batch's end."""
        self.fill_buffers()
        self.bare_observations = self._read_bare_observations()

    def _read_bare_observations(self) -> list[np.ndarray]:
        bare = self.env.unwrapped
        if isinstance(bare, DummyVecEnv):
            return [rows.copy() for rows in bare.buf_obs.values()]
        normalizer = unwrap_vec_normalize(self.env)
        return [np.array(rows) for rows in entries(normalizer.old_obs if normalizer else self.observations)]

    def take_over(self, observations: VecEnvObs) -> None:
        self.observations = _own_copy(observations, self.env.observation_space)
        self.bare_observations = self._read_bare_observations()

    def step(self, indices: Sequence[int], actions: np.ndarray) -> StepResult:
        observations, rewards, dones, infos = self.env.step(actions)
        self.observations = cast(Observations, observations)
        rewards = np.asarray(rewards)
        numbers = rewards.tolist() if rewards.ndim == 1 else list(map(_as_number, rewards))
        return numbers, np.asarray(dones, dtype=bool).ravel().tolist(), list(infos)


def _as_number(reward: Any) -> float:
    """A copy too, since an environment may write its next reward into the same array."""
    try:
        return float(reward.item() if hasattr(reward, "item") else reward)
    except (TypeError, ValueError, RuntimeError):
        raise ValueError(
            f"The environment returned the reward {reward!r}, which is not one number. "
            "Combine its parts, for instance with gymnasium.wrappers.TransformReward(env, np.sum)."
        ) from None


def _own_copy(observations: Any, space: Any) -> Observations:
    """Wide enough for the whole space: a first observation of integers must not round the later ones."""
    if isinstance(observations, dict):
        return {key: cast(np.ndarray, _own_copy(rows, space[key])) for key, rows in observations.items()}
    return observations.astype(np.promote_types(observations.dtype, space.dtype))


class _RestingStepper(Stepper):
    """Goes past the VecEnv to its environments, and does what its ``step`` would have done."""

    can_rest = True

    def __init__(self, env: VecEnv, observations: VecEnvObs) -> None:
        super().__init__(env, observations)
        self.bare: Any = env.unwrapped
        self._transpose = env.transpose_observations if isinstance(env, VecTransposeImage) else None

    def _store(self, index: int, observation: Any, info: Info) -> None:
        if self._transpose:
            observation = self._transpose(observation)
            if "terminal_observation" in info:
                info["terminal_observation"] = self._transpose(info["terminal_observation"])
        if isinstance(self.observations, dict):
            for key, rows in self.observations.items():
                rows[index] = observation[key]
        else:
            self.observations[index] = observation


class _DummyStepper(_RestingStepper):
    lends_infos = True

    def __init__(self, env: VecEnv, observations: VecEnvObs) -> None:
        super().__init__(env, observations)
        #: By environment, its latest step. Writing each into the VecEnv's buffers would slow a cheap task.
        self._unpublished: dict[int, tuple[Any, float, bool, Info]] = {}

    def fill_buffers(self) -> None:
        bare = self.bare
        while self._unpublished:
            index, (observation, *outcome) = self._unpublished.popitem()
            bare.buf_rews[index], bare.buf_dones[index], bare.buf_infos[index] = outcome
            for key, rows in bare.buf_obs.items():
                rows[index] = observation if key is None else observation[key]

    def step(self, indices: Sequence[int], actions: np.ndarray) -> StepResult:
        rewards = []
        dones = []
        infos = []
        envs = self.bare.envs
        for row, index in enumerate(indices):
            observation, reward, terminated, truncated, info = envs[index].step(actions[row])
            info["TimeLimit.truncated"] = truncated and not terminated
            done = bool(terminated or truncated)
            if done:
                info = {**info, "terminal_observation": map_observations(np.array, observation)}
                observation, self.bare.reset_infos[index] = envs[index].reset()
            self._store(index, observation, info)
            reward = reward if type(reward) is float else _as_number(reward)
            self._unpublished[index] = observation, reward, done, info
            rewards.append(reward)
            dones.append(done)
            infos.append(info)
        return rewards, dones, infos


class _SubprocStepper(_RestingStepper):
    def step(self, indices: Sequence[int], actions: np.ndarray) -> StepResult:
        remotes = self.bare.remotes
        awaited = []
        reset_infos = list(self.bare.reset_infos)
        rewards = []
        dones = []
        infos = []
        try:
            for index, action in zip(indices, actions, strict=True):
                remotes[index].send(("step", action))
                awaited.append(index)
            for index in indices:
                observation, reward, done, info, reset_infos[index] = remotes[index].recv()
                awaited.remove(index)
                self._store(index, observation, info)
                rewards.append(reward)
                dones.append(bool(done))
                infos.append(info)
        except KeyboardInterrupt:
            _discard_replies(remotes[index] for index in awaited)
            raise
        self.bare.reset_infos = reset_infos
        return list(map(_as_number, rewards)), dones, infos


def _discard_replies(remotes: Iterable[Connection]) -> None:
    """Empty the pipes, or the next command would be handed this step's reply."""
    for remote in remotes:
        try:
            if remote.poll(5):
                remote.recv()
        except (EOFError, OSError):  # Ctrl-C at a terminal ends the workers too.
            continue


def make_stepper(env: VecEnv, observations: Any) -> Stepper:
    # SB3 adds VecTransposeImage by itself, and it keeps no state that resting could upset.
    bare = env.venv if type(env) is VecTransposeImage else env
    resting: dict[type, type[Stepper]] = {DummyVecEnv: _DummyStepper, SubprocVecEnv: _SubprocStepper}
    if type(bare) in resting and not is_altered(bare) and not is_altered(env):
        return resting[type(bare)](env, observations)
    return Stepper(env, observations)
