"""Finding and reading hyperparameter files, as people type them."""

import codecs
import importlib
import inspect
import re
import runpy
from pathlib import Path
from typing import Any

import gymnasium as gym
import yaml

from sb3_ev.algorithms import arguments
from sb3_ev.support import checks, extras

PACKAGED = Path(__file__).parent / "hyperparams"

#: Keys that Zoo itself reads, and keeps from the algorithm.
ZOO_KEYS = frozenset(
    {"n_timesteps", "n_envs", "normalize", "frame_stack", "callback"}
    | {"env_wrapper", "vec_env_wrapper", "env_kwargs", "monitor_kwargs"}
)
_SET_BY_FLAGS = frozenset({"env", "seed", "verbose", "device", "tensorboard_log"})
_COUNTS = ("n_timesteps", "n_envs", "frame_stack", "n_episodes", "n_epochs", "decay_every", "max_updates")
_SCHEDULES = ("learning_rate", "baseline_learning_rate", "clip_range")
_NUMBER = r"[-+]?(\d[\d_]*\.?\d*|\.\d+)([eE][-+]?\d+)?"


class _Loader(yaml.SafeLoader):
    """Reads a bare ``1e-3`` as a number, and refuses a key that is given twice."""

    def compose_mapping_node(self, anchor: Any) -> yaml.MappingNode:
        node = super().compose_mapping_node(anchor)
        seen = set()
        for key, _ in node.value:
            if isinstance(key, yaml.ScalarNode) and key.value != "<<":
                if key.value in seen:
                    raise yaml.MarkedYAMLError(problem=f"{key.value} is given twice", problem_mark=key.start_mark)
                seen.add(key.value)
        return node


_Loader.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(f"^{_NUMBER}$"), list("-+.0123456789"))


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


def read_entry(conf_file: str | Path, env_id: str, fallbacks: tuple[str, ...] = ("default",)) -> dict[str, Any]:
    """The file's settings for an environment, or else those under the first fallback name that it has."""
    source = locate(conf_file)
    if source.endswith(".py"):
        entries = runpy.run_path(source).get("hyperparams")
    elif Path(source).is_file():
        entries = _parse_yaml(Path(source))
    else:
        entries = importlib.import_module(source).hyperparams
    if not isinstance(entries, dict):
        raise ValueError(
            f"{conf_file} must map environment ids to their settings, as in '{env_id}:' and indented keys."
        )
    for name in (env_id, *fallbacks):
        if name in entries:
            if not isinstance(entries[name], dict):
                raise ValueError(f"{conf_file} has no settings under {name}. Indent 'key: value' lines below it.")
            return dict(entries[name])
    raise ValueError(f"{conf_file} has no entry for {env_id}, only for {', '.join(map(str, entries))}. Add one.")


def _parse_yaml(path: Path) -> Any:
    content = path.read_bytes()
    encoding = "utf-16" if content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)) else "utf-8-sig"
    # Bytes of a legacy code page can do no harm in a comment. In a value they would be a guess.
    text = content.decode(encoding, errors="replace")
    text = text.replace("\N{NO-BREAK SPACE}", " ")  # They come with text pasted from a web page.
    try:
        entries = yaml.load(text, _Loader)
    except (yaml.YAMLError, ValueError) as error:
        cause = str(error).replace("<unicode string>", path.name)
        raise ValueError(
            f"{path} is not valid YAML. Save it as UTF-8, indent with spaces, and fix this: {cause}"
        ) from None
    if "\N{REPLACEMENT CHARACTER}" in str(entries):
        raise ValueError(f"{path} has a setting that is not UTF-8 text. Save the file as UTF-8.")
    return entries


def tidy(entry: dict[str, Any]) -> dict[str, Any]:
    """One spelling for each value, so that files that mean the same compare equal."""
    tidied = {}
    for key, value in entry.items():
        if isinstance(value, str):
            value = value.strip()
            if value == "None":
                value = None
            elif value.lower() in ("true", "false"):
                value = value.lower() == "true"
            elif re.fullmatch(_NUMBER, value):
                value = float(value)
            elif key == "criterion" and "." not in value:
                value = value.lower()
            elif key in _SCHEDULES:
                if not re.fullmatch(f"lin_{_NUMBER}", value):
                    raise ValueError(
                        f"{key} must be a number such as 1e-3 or a schedule such as lin_1e-3, not {value!r}."
                    )
                value = f"lin_{float(value[4:])}"
        if key in _COUNTS and value is not None:
            value = checks.count(key, value)
        tidied[str(key)] = value
    return tidied


def check_entry(entry: dict[str, Any], algorithm: Any) -> None:
    """Refuse unknown and missing keys before any folder is made."""
    if by_flags := sorted(_SET_BY_FLAGS & entry.keys()):
        raise ValueError(f"{by_flags[0]} is set on the command line, not among the hyperparameters. Remove it.")
    if hasattr(algorithm, "_algorithm"):
        known = arguments.argument_names(algorithm)
    else:
        known = set(inspect.signature(algorithm).parameters)
    arguments.refuse_unknown(algorithm.__name__, entry, known | ZOO_KEYS)
    for key, example in (("policy", "MlpPolicy"), ("n_timesteps", "100000")):
        if entry.get(key) is None:
            raise ValueError(f"The hyperparameters lack {key}. Add a line such as '{key}: {example}'.")


def check_env_id(env_id: str) -> None:
    if env_id.startswith("MiniGrid"):
        extras.require("minigrid", env_id)
    if env_id not in gym.registry:
        raise ValueError(
            f"There is no environment {env_id!r}. {checks.suggestion(env_id, gym.registry, list_all=False)} "
            "If a package registers it, name that package in --gym-packages."
        )
    if "gymnasium.envs.box2d" in str(gym.spec(env_id).entry_point):
        extras.require("box2d", env_id)
