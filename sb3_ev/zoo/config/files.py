"""This module finds a hyperparameter file, and the entry in it that is meant for an environment."""

import importlib
import inspect
import re
import runpy
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from copy import deepcopy
from pathlib import Path

import gymnasium as gym
from stable_baselines3 import PPO

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.arguments import argument_names
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.support import checks
from sb3_ev.zoo.config import spelling, structured, yaml_file
from sb3_ev.zoo.config.settings import POLICY_KEYS, ZOO_KEYS

PACKAGED = Path(__file__).parents[1] / "hyperparams"
_GROUPS = ("default", "atari")
_TYPO_LIKENESS = 0.85


class _NoEntryError(ValueError):
    pass


def packaged_names() -> list[str]:
    return sorted(path.relative_to(PACKAGED).with_suffix("").as_posix() for path in PACKAGED.rglob("*.yml"))


def locate(conf_file: str | Path) -> str:
    """Return a file of the user's, else a packaged one by name, else a Python module as Zoo allows."""
    name = str(conf_file)
    if Path(name).expanduser().is_file():
        return str(Path(name).expanduser())
    if name.removesuffix(".yml") in packaged_names():
        return str(PACKAGED / f"{name.removesuffix('.yml')}.yml")
    if all(part.isidentifier() for part in name.split(".")) and not name.endswith((".yml", ".yaml", ".py")):
        with suppress(ModuleNotFoundError):
            if hasattr(importlib.import_module(name), "hyperparams"):
                return name
    raise FileNotFoundError(
        f"There is no hyperparameter file {name!r}. Check the path, or name a packaged file: "
        f"{', '.join(packaged_names())}."
    )


def read_entry(conf_file: str | Path, env_id: str, fallbacks: tuple[str, ...] | None = None) -> Settings:
    """Return the file's settings for an environment, or else those under the first fallback name that it has.

    The fallbacks are ``atari`` for an Atari game, then ``default``. A file of settings alone, such as the
    config.yml of a run, serves any environment.
    """
    source = locate(conf_file)
    content, anchored_keys = _load(source)
    if not isinstance(content, dict) or not content:
        raise ValueError(
            f"{conf_file} must map environment ids to their settings, as in '{env_id}:' and indented keys."
        )
    loose = [key for key in content if key not in anchored_keys and _is_setting(key)]
    wanted = (env_id, *(fallbacks_for(env_id) if fallbacks is None else fallbacks))
    names = [_find(content, name) for name in wanted]
    name = next(filter(None, names), None)
    if loose and name is None and not any(key in gym.registry for key in content):
        return _for_environment(content, env_id)
    if loose:
        raise ValueError(f"{conf_file} has {loose[0]} outside any entry. Indent it under an environment's id.")
    if name is None:
        raise _NoEntryError(f"{conf_file} has no entry for {env_id}, only for {', '.join(map(str, content))}. Add one.")
    if not _is_shipped(source):
        _check_passed_over(str(conf_file), content, wanted[: names.index(name)], name)
    if not isinstance(content[name], dict):
        raise ValueError(f"{conf_file} has no settings under {name}. Indent 'key: value' lines below it.")
    return _for_environment(content[name], env_id)


def own_entry(algo: str, env_id: str) -> Settings:
    """Return an algorithm's settings where no file is named: its packaged file's, or else its description's."""
    if algo in packaged_names():
        with suppress(_NoEntryError):
            return read_entry(PACKAGED / f"{algo}.yml", env_id)
    return deepcopy(ALGORITHMS[algo]._description.default_entry)


def _for_environment(entry: Settings, env_id: str) -> Settings:
    env_kwargs = entry.get("env_kwargs")
    if isinstance(env_kwargs, dict) and env_id in gym.registry:
        return entry | {"env_kwargs": structured.as_declared(gym.spec(env_id).entry_point, env_kwargs)}
    return dict(entry)


def _load(source: str) -> tuple[object, Collection[str]]:
    if source.endswith(".py"):
        return runpy.run_path(source).get("hyperparams"), ()
    if Path(source).is_file():
        return yaml_file.read(Path(source))
    return importlib.import_module(source).hyperparams, ()


def _is_shipped(source: str) -> bool:
    """Return whether a file is ours or Zoo's. Those hold no slips, though they name tasks that are not installed."""
    return Path(source).is_relative_to(PACKAGED) or Path(source).match("rl_zoo3/hyperparams/*")


def fallbacks_for(env_id: str) -> tuple[str, ...]:
    """Return the entries that serve an environment without one of its own, by Zoo's rule."""
    spec = gym.registry.get(env_id)
    return ("atari", "default") if spec and "AtariEnv" in str(spec.entry_point) else ("default",)


def _is_setting(name: object) -> bool:
    if not _is_unclaimed(name):
        return False
    setting_names = ZOO_KEYS.union(
        POLICY_KEYS, inspect.signature(PPO).parameters, *map(argument_names, ALGORITHMS.values())
    )
    return bool(checks.nearest(str(name), setting_names, _TYPO_LIKENESS))


def _find(entries: Collection[str], wanted: str) -> str | None:
    """Return the entry's name in the file, whatever its case and punctuation, or None."""
    if wanted in entries:
        return wanted
    return next((name for name in entries if _is_unclaimed(name) and _letters(name) == _letters(wanted)), None)


def _check_passed_over(file: str, entries: Collection[str], passed_over: Sequence[str], used: str) -> None:
    """Before a general entry is used, make sure that no other was meant in its place."""
    for wanted in passed_over:
        for name in entries:
            if _is_unclaimed(name) and checks.nearest(_stem(wanted), [_stem(name)], _TYPO_LIKENESS):
                raise ValueError(
                    f"{file} has an entry {name!r}, which names no environment. Did you mean {wanted!r}? "
                    f"Rename it, or give {wanted} an entry of its own."
                )
            if _stem(name) == _stem(wanted):
                warnings.warn(f"{file} has an entry for {name} but none for {wanted}, which gets {used}.", stacklevel=2)


def _is_unclaimed(name: object) -> bool:
    return name not in gym.registry and name not in _GROUPS


def _letters(name: object) -> str:
    return re.sub(r"[\W_]", "", spelling.plain(str(name)).rpartition(":")[2]).casefold()


def _stem(name: object) -> str:
    """Return the name without its namespace and version."""
    return _letters(re.sub(r"(?i)^.*/|[\W_]*v\d+$|[\W_]+\d+$", "", str(name)))
