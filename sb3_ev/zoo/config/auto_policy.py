"""This module resolves ``policy: auto`` by the environment's observations and masks."""

from collections.abc import Callable
from typing import cast

import gymnasium as gym
from gymnasium import spaces
from rl_zoo3.utils import get_wrapper_class
from stable_baselines3.common.preprocessing import is_image_space, is_image_space_channels_first
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.rollout.envs.masks import MASK_METHOD
from sb3_ev.rollout.envs.wrapping import PLAIN_SPACES
from sb3_ev.zoo.config.settings import spelled_out

_SMALLEST_IMAGE = 36  # Below this many pixels a side, SB3's NatureCNN has no output.


def resolve(entry: Settings, env_id: str, can_mask: bool = True) -> Settings:
    """Return the entry with a policy's name in place of ``auto``, and a flattening wrapper if SB3 needs one.

    :param can_mask: whether the algorithm takes our maskable policies
    """
    if str(entry.get("policy")).lower() != "auto":
        return entry
    settings = spelled_out(entry)
    wrap = get_wrapper_class(settings) or (lambda env: env)
    with wrap(gym.make(env_id, **settings.get("env_kwargs", {}))) as env:
        wrap_all = cast(Callable[[VecEnv], VecEnv] | None, get_wrapper_class(settings, "vec_env_wrapper"))
        space = (wrap_all(DummyVecEnv([lambda: env])) if wrap_all else env).observation_space
        has_masks = env.has_wrapper_attr(MASK_METHOD) and not isinstance(env.action_space, spaces.Box)
    prefix = "Maskable" if has_masks and can_mask else ""
    if isinstance(space, PLAIN_SPACES):
        kind = "Cnn" if _is_large_image(space) and _keeps_images(settings) else "Mlp"
        return entry | {"policy": f"{prefix}{kind}Policy"}
    if isinstance(space, spaces.Dict) and all(map(_suits_multi_input, space.values())):
        return entry | {"policy": f"{prefix}MultiInputPolicy"}
    if isinstance(space, spaces.Dict) and type(space.get("mission")).__name__ == "MissionSpace":
        flatten = "minigrid.wrappers.FlatObsWrapper"
    elif space.is_np_flattenable:
        flatten = "gymnasium.wrappers.FlattenObservation"
    else:
        raise ValueError(f"No policy takes the observations {space}. Add an env_wrapper that gives them a fixed size.")
    return entry | {"policy": f"{prefix}MlpPolicy", "env_wrapper": [*settings.get("env_wrapper", []), flatten]}


def _is_large_image(space: spaces.Space) -> bool:
    if not (isinstance(space, spaces.Box) and is_image_space(space)):
        return False
    return min(space.shape[1:] if is_image_space_channels_first(space) else space.shape[:2]) >= _SMALLEST_IMAGE


def _keeps_images(settings: Settings) -> bool:
    """Return whether images stay images. SB3's CNN takes normalized ones only if it is told to."""
    normalize = settings.get("normalize")
    is_normalized = normalize.get("norm_obs", True) if isinstance(normalize, dict) else normalize
    return not is_normalized or "normalize_images" in settings.get("policy_kwargs", {})


def _suits_multi_input(space: spaces.Space) -> bool:
    return isinstance(space, PLAIN_SPACES) and (_is_large_image(space) or not is_image_space(space))
