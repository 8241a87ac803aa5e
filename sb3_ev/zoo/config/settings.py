"""This module gives an entry's settings one spelling each, checks them, and puts them in Zoo's forms."""

import re
from collections.abc import Collection
from contextlib import suppress

import torch

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common import arguments
from sb3_ev.algorithms.common.base import Algorithm
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.support import checks
from sb3_ev.zoo.config import spelling, structured

#: Zoo reads these keys itself, and keeps them from the algorithm.
ZOO_KEYS = frozenset(
    {"n_timesteps", "n_envs", "normalize", "frame_stack", "callback"}
    | {"env_wrapper", "vec_env_wrapper", "env_kwargs", "monitor_kwargs"}
)
POLICY_KEYS = frozenset({"net_arch", "activation_fn", "ortho_init", "log_std_init", "optimizer_class"})
#: Above these, a count is a slip that would fill the memory before anything could say so.
MOST = {"n_envs": 10_000, "frame_stack": 1_000}

_SET_BY_FLAGS = frozenset({"env", "seed", "verbose", "tensorboard_log"})
_SCHEDULE = re.compile(f"(?i)lin(?:ear)?_({spelling.NUMBER})")


def canonicalize(entry: Settings) -> Settings:
    """Return one spelling for each value, so that files that mean the same compare equal."""
    return {str(key): _canonical(str(key), value) for key, value in entry.items()}


def _canonical(key: str, value: object) -> object:
    if isinstance(value, str):
        value = spelling.read(key, value)
    if value is None:
        return 1 if key == "n_envs" else None
    if spelling.is_count(key):
        return _count(key, value)
    if key == "env_kwargs":
        return structured.keywords(key, value)
    if key == "device":
        return check_device(value)
    if key == "recipe":
        return structured.keywords(key, value) or None
    if not isinstance(value, str):
        return value
    described = [algorithm._description for algorithm in ALGORITHMS.values()]
    schedule = _SCHEDULE.fullmatch(value)
    if schedule and any(key in each.schedules for each in described):
        return f"lin_{float(schedule[1])}"
    if any(key in each.layers for each in described):
        return structured.evaluate(key, value)
    is_word = any(key in each.words for each in described) and not structured.is_dotted_name(value)
    return value.lower() if is_word else value


def _count(key: str, value: object) -> int:
    most = MOST.get(key, 2**63 - 1)
    if isinstance(value, int | float) and value > most:
        raise ValueError(f"{key} is too large. It must be a whole number up to {most:,}.")
    # Only an algorithm knows whether one of its own counts may be zero.
    return 0 if key not in ZOO_KEYS and value == 0 else checks.count(key, value)


def check_device(device: object) -> str:
    name = str(device).lower()
    with suppress(RuntimeError):
        return name if name == "auto" else str(torch.device(name))
    raise ValueError(f"device must be auto, cpu, cuda or another of torch's devices, not {device!r}.")


def overlaid(entry: Settings, changes: Settings) -> Settings:
    """Return canonical settings with others on top. A recipe lists single changes, so two of them add up."""
    if entry.get("recipe") and changes.get("recipe"):
        changes = changes | {"recipe": entry["recipe"] | changes["recipe"]}
    return entry | changes


def check_names(entry: Settings, algorithm: type[Algorithm]) -> None:
    known = arguments.argument_names(algorithm) - _SET_BY_FLAGS
    for key in entry:
        if key in _SET_BY_FLAGS:
            raise ValueError(f"{key} is set on the command line, not among the hyperparameters. Remove it.")
        if key in POLICY_KEYS - known:
            raise ValueError(f"{key} is the policy's. Write it as policy_kwargs: dict({key}=...).")
    arguments.refuse_unknown(algorithm, entry, known | ZOO_KEYS)


def check_entry(entry: Settings, algorithm: type[Algorithm]) -> None:
    """Refuse unknown, missing and misshapen settings before any folder is made."""
    check_names(entry, algorithm)
    algorithm._recipe_class.with_changes(entry.get("recipe"))
    # The constructor checks a word, such as SAC's auto.
    check_schedules(entry, [key for key in algorithm._description.schedules if key not in algorithm._description.words])
    for key in algorithm._description.layers:
        if entry.get(key) is not None:
            structured.check_widths(key, entry[key])
    for key, example in (("policy", "MlpPolicy"), ("n_timesteps", "100000")):
        if entry.get(key) is None:
            raise ValueError(f"The hyperparameters lack {key}. Add a line such as '{key}: {example}'.")
    policy = entry["policy"]
    if not isinstance(policy, str | type):
        raise ValueError(f"policy must be a name such as MlpPolicy, or a class with its module, not {policy!r}.")
    policy_kwargs = spelled_out(entry).get("policy_kwargs", {})
    if isinstance(policy, str) and not structured.is_dotted_name(policy):  # A custom policy has its own rules.
        structured.check_network(policy_kwargs)


def check_schedules(entry: Settings, keys: Collection[str]) -> None:
    for key in keys:
        value = entry.get(key)
        if isinstance(value, str) and not _SCHEDULE.fullmatch(value):
            raise ValueError(f"{key} must be a number such as 1e-3 or a schedule such as lin_1e-3, not {value!r}.")


def spelled_out(entry: Settings) -> Settings:
    """Return a canonical entry in Zoo's forms: keyword arguments as dicts, classes in lists, and no empty key."""
    settings = {}
    for key, value in entry.items():
        if value is None and (key in ZOO_KEYS or key in structured.KEYWORDS):
            continue
        if key == "normalize":
            # To enjoy, an empty dict would mean that nothing was normalized.
            value = bool(value) if value in (0, 1) else structured.keywords(key, value) or True
        elif key in structured.KEYWORDS:
            value = structured.keywords(key, value)
        elif key in structured.CLASS_LISTS:
            value = structured.class_list(key, value)
        settings[key] = value
    return settings


def with_schedules(settings: Settings, algo: str) -> Settings:
    """Return canonical settings with a schedule in place of each ``lin_`` value."""
    from rl_zoo3.utils import SimpleLinearSchedule

    keys = ALGORITHMS[algo]._description.schedules
    texts = {key: settings[key] for key in keys if _SCHEDULE.fullmatch(str(settings.get(key)))}
    return settings | {key: SimpleLinearSchedule(text.removeprefix("lin_")) for key, text in texts.items()}
