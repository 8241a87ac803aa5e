"""Finding, reading and checking hyperparameter files, as people type them."""

import importlib
import inspect
import re
import runpy
from collections.abc import Collection
from pathlib import Path
from typing import Any

import gymnasium as gym
from stable_baselines3 import PPO

from sb3_ev import EVAC, EVPG
from sb3_ev.algorithms.common import arguments
from sb3_ev.support import checks, extras
from sb3_ev.zoo import entries, python_text, spelling, structured, yaml_file

PACKAGED = Path(__file__).parent / "hyperparams"

#: Keys that Zoo itself reads, and keeps from the algorithm.
ZOO_KEYS = frozenset(
    {"n_timesteps", "n_envs", "normalize", "frame_stack", "callback"}
    | {"env_wrapper", "vec_env_wrapper", "env_kwargs", "monitor_kwargs"}
)
SCHEDULES = ("learning_rate", "baseline_learning_rate", "clip_range", "target_kl")
#: The natural step refuses any other value of these settings, which are the optimizer's.
NATURAL_STEP = {"n_epochs": 1, "max_grad_norm": None}
#: Above these, a count is a slip that would fill the memory before anything could say so.
MOST = {"n_envs": 10_000, "frame_stack": 1_000}

_SET_BY_FLAGS = frozenset({"env", "seed", "verbose", "device", "tensorboard_log"})
_POLICY_KEYS = frozenset({"net_arch", "activation_fn", "ortho_init", "log_std_init", "optimizer_class"})
_SETTING_NAMES = ZOO_KEYS.union(
    _POLICY_KEYS, inspect.signature(PPO).parameters, *map(arguments.argument_names, (EVAC, EVPG))
)


def packaged_names() -> list[str]:
    return sorted(path.relative_to(PACKAGED).with_suffix("").as_posix() for path in PACKAGED.rglob("*.yml"))


def locate(conf_file: str | Path) -> str:
    """A file of the user's, else a packaged one by name, else a Python module as Zoo allows."""
    name = str(conf_file)
    if Path(name).expanduser().is_file():
        return str(Path(name).expanduser())
    if name.removesuffix(".yml") in packaged_names():
        return str(PACKAGED / f"{name.removesuffix('.yml')}.yml")
    if all(part.isidentifier() for part in name.split(".")) and not name.endswith((".yml", ".yaml", ".py")):
        try:
            if hasattr(importlib.import_module(name), "hyperparams"):
                return name
        except ModuleNotFoundError:
            pass
    raise FileNotFoundError(
        f"There is no hyperparameter file {name!r}. Check the path, or name a packaged file: "
        f"{', '.join(packaged_names())}."
    )


def read_entry(conf_file: str | Path, env_id: str, fallbacks: tuple[str, ...] | None = None) -> dict[str, Any]:
    """The file's settings for an environment, or else those under the first fallback name that it has.

    The fallbacks are ``atari`` for an Atari game, then ``default``. A file of settings alone, such as the
    config.yml of a run, serves any environment.
    """
    source = locate(conf_file)
    content, anchored_keys = _load(source)
    if not isinstance(content, dict) or not content:
        raise ValueError(
            f"{conf_file} must map environment ids to their settings, as in '{env_id}:' and indented keys."
        )
    loose = [key for key in content if key not in anchored_keys and entries.is_setting(key, _SETTING_NAMES)]
    wanted = (env_id, *(entries.fallbacks_for(env_id) if fallbacks is None else fallbacks))
    names = [entries.find(content, name) for name in wanted]
    name = next(filter(None, names), None)
    if loose and name is None and not any(key in gym.registry for key in content):
        return _for_environment(content, env_id)
    if loose:
        raise ValueError(f"{conf_file} has {loose[0]} outside any entry. Indent it under an environment's id.")
    if name is None:
        raise ValueError(f"{conf_file} has no entry for {env_id}, only for {', '.join(map(str, content))}. Add one.")
    if not _is_shipped(source):
        entries.check_passed_over(str(conf_file), content, wanted[: names.index(name)], name)
    if not isinstance(content[name], dict):
        raise ValueError(f"{conf_file} has no settings under {name}. Indent 'key: value' lines below it.")
    return _for_environment(content[name], env_id)


def _for_environment(entry: dict[str, Any], env_id: str) -> dict[str, Any]:
    if isinstance(env_kwargs := entry.get("env_kwargs"), dict) and env_id in gym.registry:
        return entry | {"env_kwargs": structured.as_declared(gym.spec(env_id).entry_point, env_kwargs)}
    return dict(entry)


def _load(source: str) -> tuple[Any, Collection[str]]:
    if source.endswith(".py"):
        return runpy.run_path(source).get("hyperparams"), ()
    if Path(source).is_file():
        return yaml_file.read(Path(source))
    return importlib.import_module(source).hyperparams, ()


def _is_shipped(source: str) -> bool:
    """Our files and Zoo's hold no slips, though they name environments that are not installed."""
    return Path(source).is_relative_to(PACKAGED) or Path(source).match("rl_zoo3/hyperparams/*")


def tidy(entry: dict[str, Any]) -> dict[str, Any]:
    """One spelling for each value, so that files that mean the same compare equal."""
    return {str(key): _tidy_value(str(key), value) for key, value in entry.items()}


def _tidy_value(key: str, value: Any) -> Any:
    if isinstance(value, str):
        value = spelling.read(key, value)
    if value is None:
        return 1 if key == "n_envs" else None
    if key in spelling.COUNTS:
        return _count(key, value)
    if key == "env_kwargs":
        return structured.keywords(key, value)
    if not isinstance(value, str):
        return value
    if key in SCHEDULES:
        if not (schedule := re.fullmatch(f"(?i)lin(?:ear)?_({spelling.NUMBER})", value)):
            raise ValueError(f"{key} must be a number such as 1e-3 or a schedule such as lin_1e-3, not {value!r}.")
        return f"lin_{float(schedule[1])}"
    is_word = key in ("criterion", "step", "ent_term") and not python_text.is_dotted_name(value)
    return value.lower() if is_word else value


def _count(key: str, value: Any) -> int:
    most = MOST.get(key, 2**63 - 1)
    if isinstance(value, int | float) and value > most:
        raise ValueError(f"{key} is too large. It must be a whole number up to {most:,}.")
    return checks.count(key, value)


def check_entry(entry: dict[str, Any], algorithm: Any) -> None:
    """Refuse unknown, missing and misshapen settings before any folder is made."""
    if by_flags := sorted(_SET_BY_FLAGS & entry.keys()):
        raise ValueError(f"{by_flags[0]} is set on the command line, not among the hyperparameters. Remove it.")
    if algorithm.__module__.startswith(("stable_baselines3", "sb3_contrib")):
        known = set(inspect.signature(algorithm).parameters)
    else:
        known = arguments.argument_names(algorithm)
    if misplaced := sorted((_POLICY_KEYS - known) & entry.keys()):
        raise ValueError(f"{misplaced[0]} is the policy's. Write it as policy_kwargs: dict({misplaced[0]}=...).")
    arguments.refuse_unknown(algorithm, entry, known | ZOO_KEYS)
    for key, example in (("policy", "MlpPolicy"), ("n_timesteps", "100000")):
        if entry.get(key) is None:
            raise ValueError(f"The hyperparameters lack {key}. Add a line such as '{key}: {example}'.")
    policy = entry["policy"]
    if not isinstance(policy, str | type):
        raise ValueError(f"policy must be a name such as MlpPolicy, or a class with its module, not {policy!r}.")
    policy_kwargs = spelled_out(entry).get("policy_kwargs", {})
    if isinstance(policy, str) and not python_text.is_dotted_name(policy):  # A custom policy has its own rules.
        structured.check_network(policy_kwargs)


def spelled_out(entry: dict[str, Any]) -> dict[str, Any]:
    """A tidy entry in the forms that Zoo takes: keyword arguments as dicts, classes in lists, and no empty key."""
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


def with_schedules(settings: dict[str, Any]) -> dict[str, Any]:
    """Tidy settings with a schedule in place of each ``lin_`` value."""
    from rl_zoo3.utils import SimpleLinearSchedule

    texts = {key: value for key in SCHEDULES if isinstance(value := settings.get(key), str)}
    return settings | {key: SimpleLinearSchedule(text.removeprefix("lin_")) for key, text in texts.items()}


def check_env_id(env_id: str) -> str:
    """The id as it is registered. Like ``gymnasium.make``, it takes ``module:Id`` and imports the module."""
    if env_id not in gym.registry and ":" in env_id:
        module, _, env_id = env_id.partition(":")
        try:
            importlib.import_module(module)
        except (ModuleNotFoundError, ValueError) as error:
            raise ValueError(
                f"Cannot import {module!r}, which is to register {env_id}: {error}. "
                "Check the spelling, and that the module is installed or in the working folder."
            ) from error
    if env_id.startswith("MiniGrid"):
        extras.require("minigrid", env_id)
    if env_id not in gym.registry:
        raise ValueError(
            f"There is no environment {env_id!r}. {checks.suggestion(env_id, gym.registry, list_all=False)} "
            "If a package registers it, name that package in --gym-packages."
        )
    if "gymnasium.envs.box2d" in str(gym.spec(env_id).entry_point):
        extras.require("box2d", env_id)
    return env_id
