"""Early checks of what users pass in, with errors that say what to do instead."""

import difflib
import importlib
import inspect
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from gymnasium import spaces
from stable_baselines3.common.type_aliases import Schedule

from sb3_ev import extras

_NO_SDE = "the estimator needs independent noise at each step. Set policy_kwargs=dict(log_std_init=...) to explore"
_OWN_OPTIMIZER = "choose the optimizer with policy_kwargs=dict(optimizer_class=..., optimizer_kwargs=...)"
_OWN_BUFFER = "episodes go into this package's own buffer. Remove the argument"
_BASELINE_APART = "the baseline has its own optimizer. Use EVPG's baseline_learning_rate"
_FOREIGN_ARGUMENTS = {
    "n_steps": "a batch is a number of whole episodes. Use n_episodes",
    "batch_size": "each pass takes the whole batch. Use n_episodes, and n_epochs for more passes",
    "gae_lambda": "returns are never bootstrapped. Remove it, or lower gamma to cut variance",
    "vf_coef": _BASELINE_APART,
    "clip_range_vf": _BASELINE_APART,
    "normalize_advantage": "use center_returns, which keeps the estimator unbiased",
    "target_kl": "limit the step with n_epochs, clip_range or learning_rate",
    "use_sde": _NO_SDE,
    "sde_sample_freq": _NO_SDE,
    "use_rms_prop": _OWN_OPTIMIZER,
    "rms_prop_eps": _OWN_OPTIMIZER,
    "rollout_buffer_class": _OWN_BUFFER,
    "rollout_buffer_kwargs": _OWN_BUFFER,
    "criterion": "it fits no baseline. Use EVPG",
    "baseline_learning_rate": "it fits no baseline. Use EVPG",
}

_CONTRIB_POLICIES = {
    **{name: ("ppo_recurrent", name) for name in ("MlpLstmPolicy", "CnnLstmPolicy", "MultiInputLstmPolicy")},
    **{f"Maskable{name}": ("ppo_mask", name) for name in ("MlpPolicy", "CnnPolicy", "MultiInputPolicy")},
}


def argument_names(algorithm: type) -> set[str]:
    """The keyword arguments that an algorithm's constructor takes, inherited ones included."""
    parameters = [
        parameter
        for parent in algorithm.__mro__
        if not parent.__module__.startswith("stable_baselines3") and "__init__" in vars(parent)
        for parameter in inspect.signature(vars(parent)["__init__"]).parameters.values()
    ]
    return {p.name for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)} - {"self"}


def suggestion(word: str, known: Iterable[str], list_all: bool = True) -> str:
    """A sentence that names the nearest known word, or all of them if none is near."""
    choices = sorted(name for name in known if not name.startswith("_"))
    nearest = difflib.get_close_matches(word, choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if list_all else "Check the spelling."


def refuse_unknown(algorithm: str, names: Iterable[str], known: set[str]) -> None:
    problems = [
        f"{name} means nothing to {algorithm}: {_FOREIGN_ARGUMENTS[name]}."
        if name in _FOREIGN_ARGUMENTS
        else f"{algorithm} has no setting {name!r}. {suggestion(name, known)}"
        for name in names
        if name not in known
    ]
    if problems:
        raise TypeError("\n".join(problems))


def policy_named(name: str, aliases: dict[str, Any]) -> Any:
    if name in aliases:
        return aliases[name]
    if name not in _CONTRIB_POLICIES:
        raise ValueError(f"Unknown policy {name!r}. {suggestion(name, [*aliases, *_CONTRIB_POLICIES])}")
    extras.require("contrib", name)
    package, contrib_name = _CONTRIB_POLICIES[name]
    return getattr(importlib.import_module(f"sb3_contrib.{package}"), contrib_name)


def _real(name: str, value: Any, expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {expected}, not {value!r}.")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    expected = f"a whole number, {least} or more"
    if not _real(name, value, expected).is_integer() or value < least:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")
    return int(value)


def number(name: str, value: Any, most: float = math.inf, zero_allowed: bool = True) -> float:
    """A finite number that is not negative."""
    expected = "a finite number " + ("from 0" if zero_allowed else "above 0")
    expected += f" up to {most:g}" if most < math.inf else " upward" * zero_allowed
    real = _real(name, value, expected)
    if not (math.isfinite(real) and 0 <= real <= most and (zero_allowed or real > 0)):
        raise ValueError(f"{name} must be {expected}, not {value!r}.")
    return real


def rate(name: str, value: Any, zero_allowed: bool = True) -> float | Schedule:
    """A number, or a schedule that starts at a valid one."""
    if not callable(value):
        return number(name, value, zero_allowed=zero_allowed)
    rate_at(name, value, 1.0)
    return value


def rate_at(name: str, value: float | Schedule, progress_remaining: float) -> float:
    if not callable(value):
        return value
    return number(f"The value of the {name} schedule", float(value(progress_remaining)))


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_ | numbers.Integral) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


_PLAIN_SPACES = (spaces.Box, spaces.Discrete, spaces.MultiDiscrete, spaces.MultiBinary)


def check_spaces(observation_space: spaces.Space, action_space: spaces.Space) -> None:
    """Refuse what SB3's policies cannot read or would silently misread."""
    entries = observation_space.spaces if isinstance(observation_space, spaces.Dict) else {"": observation_space}
    if "mission" in entries and not isinstance(entries["mission"], _PLAIN_SPACES):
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
    if not isinstance(space, _PLAIN_SPACES):
        problem = "Turn it into a Box, Discrete, MultiDiscrete or MultiBinary"
    elif isinstance(space, spaces.Discrete | spaces.MultiDiscrete) and np.any(space.start):
        problem = "SB3's policies count from zero, so shift it to start=0"
    elif isinstance(space, spaces.MultiDiscrete) and space.nvec.ndim != 1:
        problem = "Make it one-dimensional"
    else:
        return
    raise ValueError(f"The {role} space {space} is not supported. {problem} with {cure}.")
