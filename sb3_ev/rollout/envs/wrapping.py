"""Turning what users pass as ``env`` into a VecEnv that the policies can play in."""

from collections.abc import Callable
from copy import copy

import numpy as np
from gymnasium import spaces
from gymnasium.vector import VectorEnv
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.vec_env import (
    DummyVecEnv,
    SubprocVecEnv,
    VecEnv,
    VecMonitor,
    is_vecenv_wrapped,
    unwrap_vec_normalize,
)
from stable_baselines3.common.vec_env.patch_gym import _convert_space

from sb3_ev.policies.episodes import entries, map_observations
from sb3_ev.rollout.envs.resets import layers

PLAIN_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def wrap_env(env: GymEnv, verbose: int = 0, monitor_wrapper: bool = True) -> VecEnv:
    """SB3's wrapping, after a check of the spaces."""
    *_, innermost = layers(env) if isinstance(env, VecEnv) else [env]
    if isinstance(innermost, VectorEnv):
        raise ValueError(
            "This is one of Gymnasium's vector environments, which reset and report otherwise than SB3's. "
            "Make it with stable_baselines3.common.env_util.make_vec_env, or with DummyVecEnv."
        )
    if hasattr(env, "observation_space"):
        _check_spaces(_convert_space(env.observation_space), _convert_space(env.action_space))
    return BaseAlgorithm._wrap_env(env, verbose, monitor_wrapper)


def has_monitor(env: VecEnv) -> bool:
    """False only if it is known that nothing reports the episodes."""
    can_ask = isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv)
    return not can_ask or is_vecenv_wrapped(env, VecMonitor) or any(env.env_is_wrapped(Monitor))


def statistics_restorer(env: VecEnv) -> Callable[[], None]:
    """A function that gives a ``VecNormalize`` the statistics that it has now."""
    normalizer = unwrap_vec_normalize(env)
    held = vars(normalizer) if normalizer else {}
    before = {name: map_observations(copy, held[name]) for name in ("obs_rms", "ret_rms") if name in held}

    def restore() -> None:
        for name, statistics in before.items():  # In place, since an evaluation's wrapper may share them.
            for now, then in zip(entries(held[name]), entries(statistics), strict=True):
                vars(now).update(vars(then))

    return restore


def _check_spaces(observation_space: spaces.Space, action_space: spaces.Space) -> None:
    """Refuse what SB3's policies cannot read or would silently misread."""
    entries = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {"": observation_space}
    if "mission" in entries and not isinstance(entries["mission"], PLAIN_SPACES):
        raise ValueError(
            "This MiniGrid observation holds a mission string, which a network cannot read. "
            "Wrap the environment in minigrid.wrappers.FlatObsWrapper."
        )
    for entry in entries.values():
        _check_space(entry, "observation", "gymnasium.wrappers.FlattenObservation or TransformObservation")
    cure = "gymnasium.wrappers.TransformAction"
    _check_space(action_space, "action", cure)
    if isinstance(action_space, spaces.MultiBinary) and not isinstance(action_space.n, int):
        raise ValueError(f"The action space {action_space} is not supported. Make it MultiBinary(n) with {cure}.")
    if isinstance(action_space, spaces.Box) and not action_space.is_bounded():
        raise ValueError(f"The action space {action_space} is not supported. Give it finite bounds with {cure}.")


def _check_space(space: spaces.Space, role: str, cure: str) -> None:
    if not isinstance(space, PLAIN_SPACES):
        problem = "Turn it into a Box, Discrete, MultiDiscrete or MultiBinary"
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and np.any(space.start):
        problem = "SB3's policies count from zero, so shift it to start=0"
    elif isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim != 1:
        problem = "Make it one-dimensional"
    else:
        return
    raise ValueError(f"The {role} space {space} is not supported. {problem} with {cure}.")
