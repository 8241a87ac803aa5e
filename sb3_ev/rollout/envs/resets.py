"""What a VecEnv's ``reset`` can be trusted to do."""

from collections.abc import Iterator

from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_ev.policies.stock import is_altered


def layers(env: VecEnv) -> Iterator[VecEnv]:
    """A VecEnv's wrappers from the outside in, and last the VecEnv itself."""
    yield env
    if "venv" in vars(env):
        yield from layers(vars(env)["venv"])


def allows_early_resets(env: VecEnv) -> bool:
    """False if a Monitor would raise on a reset in mid-episode."""
    bare = env.unwrapped
    if isinstance(bare, DummyVecEnv):
        for layer in bare.envs:
            while hasattr(layer, "env"):
                if isinstance(layer, Monitor) and not layer.allow_early_resets:
                    return False
                layer = layer.env
    elif isinstance(bare, SubprocVecEnv) and bare.has_attr("allow_early_resets"):
        return all(bare.get_attr("allow_early_resets"))
    return True


def resets_restart(env: VecEnv) -> bool:
    """Whether a reset in mid-episode is known to start a new one, and to clear whatever counts it.

    SB3 never resets in mid-run, so only its own classes can be relied on for that.
    """
    return (
        all(type(each).__module__.startswith("stable_baselines3.") and not is_altered(each) for each in layers(env))
        and isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv)
        and not any(env.env_is_wrapped(EpisodicLifeEnv))
        and allows_early_resets(env)
    )


def share_environments(first: VecEnv, second: VecEnv) -> bool:
    """Whether stepping one of the two would disturb the other."""

    def identities(env: VecEnv) -> set[int]:
        bare = env.unwrapped
        return {id(inner.unwrapped) for inner in bare.envs} if isinstance(bare, DummyVecEnv) else {id(bare)}

    return bool(identities(first) & identities(second))
