"""The probe's environment, as the model sees its own in training."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from copy import deepcopy

from gymnasium import spaces
from stable_baselines3.common.base_class import BaseAlgorithm, maybe_make_env
from stable_baselines3.common.type_aliases import GymEnv
from stable_baselines3.common.utils import check_for_correct_spaces
from stable_baselines3.common.vec_env import VecEnv, VecNormalize, unwrap_vec_normalize

from sb3_ev.rollout.envs.normalization import is_blank, known_normalizer, lacks_statistics
from sb3_ev.rollout.envs.resets import layers
from sb3_ev.rollout.envs.wrapping import wrap_env


@contextmanager
def as_in_training(model: BaseAlgorithm, env: GymEnv | str) -> Iterator[VecEnv]:
    """``env`` as a VecEnv that shows the model what it trains on, with any normalization frozen."""
    with ExitStack() as cleanup:
        vec_env = wrap_env(maybe_make_env(env, 0), monitor_wrapper=False)
        if isinstance(env, str):
            cleanup.callback(vec_env.close)
        trained = known_normalizer(model)
        given = unwrap_vec_normalize(vec_env)
        # The given one stands if the model has no statistics, or if it was told to leave observations alone.
        if trained and given and (is_blank(trained) or not (given.norm_obs or trained.venv)):
            trained = None
        if lacks_statistics(model, trained or given):
            raise ValueError(
                "This model was trained under VecNormalize, and neither it nor this environment has those statistics. "
                "Wrap the environment with VecNormalize.load, or with VecNormalize(env, norm_obs=False) to go without."
            )
        if trained and not given:
            given = deepcopy(trained) if trained.venv else trained  # A copy comes without its environment.
            vec_env = _with_layer(vec_env, given, trained.observation_space, cleanup)
        if given:
            cleanup.callback(vars(given).update, dict(vars(given)))
            for name in ("obs_rms", "ret_rms", "norm_obs", "norm_reward", "clip_obs", "clip_reward", "epsilon"):
                if trained and name in vars(trained):
                    setattr(given, name, getattr(trained, name))
            given.training = False
        try:
            check_for_correct_spaces(vec_env, model.observation_space, model.action_space)
        except ValueError as error:
            raise ValueError(f"{error}. Wrap the probe's environment as the training one is wrapped.") from error
        yield vec_env


def _with_layer(env: VecEnv, layer: VecNormalize, space: spaces.Space, cleanup: ExitStack) -> VecEnv:
    """Put the layer where ``env`` first shows the observations that it is given in training, until ``cleanup``."""
    outer = None
    for inner in layers(env):
        if _shapes(inner.observation_space) == _shapes(space):
            layer.set_venv(inner)
            if outer is None:
                return layer
            cleanup.callback(setattr, outer, "venv", inner)
            vars(outer)["venv"] = layer
            return env
        outer = inner
    raise ValueError("The probe's environment lacks a wrapper that training has. Wrap both alike.")


def _shapes(space: spaces.Space) -> object:
    return {key: entry.shape for key, entry in space.items()} if isinstance(space, spaces.Dict) else space.shape
