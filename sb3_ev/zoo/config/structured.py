"""This module reads settings with parts: Python text, keyword arguments, networks and lists of classes."""

import ast
import importlib
import inspect
import math
import pkgutil
import re
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise

import torch
import yaml
from torch import nn

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.support import checks
from sb3_ev.zoo.config import spelling, yaml_file

#: These settings hold keyword arguments. Each has an example.
KEYWORDS = {
    "policy_kwargs": "dict(net_arch=[64, 64])",
    "normalize": "true, or dict(norm_obs=True, norm_reward=False)",
    "env_kwargs": "{gravity: -5.0}",
    "recipe": "dict(first_kl=0.03)",
    "monitor_kwargs": "dict(info_keywords=('is_success',))",
}
#: These settings list classes. Each has an example.
CLASS_LISTS = {
    "env_wrapper": "gymnasium.wrappers.TimeLimit",
    "vec_env_wrapper": "stable_baselines3.common.vec_env.VecMonitor",
    "callback": "stable_baselines3.common.callbacks.EvalCallback",
}
MOST_LAYERS = 1_000
MOST_WIDTH = 1_000_000
MOST_WEIGHTS = 1_000_000_000

_CLASS_HOMES = {"activation_fn": nn, "optimizer_class": torch.optim}


def is_dotted_name(text: object) -> bool:
    return isinstance(text, str) and "." in text and all(part.isidentifier() for part in text.split("."))


def imported(what: str, name: str) -> object:
    try:
        return pkgutil.resolve_name(name)
    except (ImportError, AttributeError) as error:
        raise ValueError(
            f"Cannot import {name}, the {what}: {error}. "
            "Check the spelling, and that the module is installed or in the working folder."
        ) from error


def evaluate(key: str, text: str) -> object:
    """Return the value of an expression. It sees Zoo's names, such as ``nn``, and any module by its full name."""
    try:
        tree = ast.parse(text, mode="eval")
        return eval(compile(tree, key, "eval"), _names_for(tree))
    except Exception as error:
        if text.startswith(("{", "[")):  # In quotes or after a flag, YAML's {key: value} arrives as text.
            with suppress(yaml.YAMLError):
                return yaml_file.parse(re.sub(r"([{,]\s*[\w.]+):\s*", r"\1: ", text))  # YAML needs the space.
        cause = error.msg if isinstance(error, SyntaxError) else str(error) or "it is too large"
        raise ValueError(f"Check {key}. It is run as Python, and {text[:200]!r} failed: {cause}.") from error


def _names_for(tree: ast.AST) -> dict[str, object]:
    names: dict[str, object] = {**spelling.WORDS, "inf": math.inf}
    for module in ("rl_zoo3.utils", "rl_zoo3.exp_manager"):
        names |= vars(importlib.import_module(module))
    paths = [ast.unparse(node) for node in ast.walk(tree) if isinstance(node, ast.Attribute)]
    for path in [path for path in paths if is_dotted_name(path) and path.partition(".")[0] not in names]:
        package = path.partition(".")[0]
        with suppress(ImportError, AttributeError):  # The evaluation names what is missing.
            names[package] = importlib.import_module(package)
            pkgutil.resolve_name(path)  # Imports the submodules on the way.
    return names


def keywords(key: str, value: object) -> Settings:
    """Return the keyword arguments that a setting holds, whether written as Python or as a mapping."""
    given = evaluate(key, value) if isinstance(value, str) else value
    if not isinstance(given, dict):
        raise ValueError(f"{key} must be a mapping of keyword arguments, such as {KEYWORDS[key]}, not {value!r}.")
    # Only the environment knows what its own words mean.
    return dict(given) if key == "env_kwargs" else {name: _argument(name, part) for name, part in given.items()}


def _argument(name: str, value: object) -> object:
    """Return the value of one keyword argument. A mapping in YAML can hold a class only as text."""
    if not isinstance(value, str):
        return value
    if not name.endswith(("_fn", "_class")):
        return _unquoted(value)
    usual = vars(_CLASS_HOMES[name]) if name in _CLASS_HOMES else {}
    classes = {known.lower(): item for known, item in usual.items() if isinstance(item, type)}
    return classes.get(value.lower()) or evaluate(f"policy_kwargs' {name}", value)


def _unquoted(text: str) -> float | str | None:
    if re.fullmatch(spelling.NUMBER, text):
        return int(text) if text.lstrip("+-").isdecimal() else float(text)
    return spelling.WORDS.get(text.lower(), text)


def as_declared(receiver: Callable[..., object] | str | None, arguments: Settings) -> Settings:
    """Return the arguments for a class or its name, with '12' or 'false' unquoted where it takes no text."""
    texts = [name for name, value in arguments.items() if isinstance(value, str) and _unquoted(value) != value]
    if not texts or receiver is None:
        return arguments
    try:
        declared = inspect.signature(pkgutil.resolve_name(receiver) if isinstance(receiver, str) else receiver)
    except (ImportError, AttributeError, TypeError, ValueError):  # Its use will say what is wrong.
        return arguments
    return arguments | {
        name: _unquoted(arguments[name])
        for name, parameter in declared.parameters.items()
        if name in texts and _takes_no_text(parameter)
    }


def _takes_no_text(parameter: inspect.Parameter) -> bool:
    kinds = set(re.findall(r"\w+", f"{parameter.annotation} {type(parameter.default).__name__}"))
    return "str" not in kinds and bool(kinds & {"bool", "int", "float"})


def check_network(policy_kwargs: Settings) -> None:
    """Refuse what SB3's actor-critic policies would ignore, or fail on without naming it."""
    activation = policy_kwargs.get("activation_fn", nn.Tanh)
    if isinstance(activation, nn.Module) or not callable(activation):
        raise ValueError(f"activation_fn must be a class, such as nn.ReLU with no brackets, not {activation!r}.")
    net_arch = policy_kwargs.get("net_arch")
    if isinstance(net_arch, list) and len(net_arch) == 1 and isinstance(net_arch[0], dict):
        (net_arch,) = net_arch  # SB3 still takes this old form.
    if isinstance(net_arch, dict):
        # qf is what SAC's files call the critic, beside a pi that means the same here.
        for part, widths in net_arch.items():
            if part not in ("pi", "vf", "qf"):
                raise ValueError(f"net_arch has no part {part!r}. Write it as dict(pi=[64, 64], vf=[64, 64]).")
            check_widths("net_arch", widths)
    elif net_arch is not None:
        check_widths("net_arch", net_arch)


def check_widths(key: str, widths: object) -> None:
    if not isinstance(widths, list | tuple) or not all(hasattr(width, "__index__") for width in widths):
        raise ValueError(f"{key} must be a list of whole numbers, such as [64, 64], not {widths!r}.")
    sizes = [checks.count(f"Each width in {key}", width) for width in widths[: MOST_LAYERS + 1]]
    weights = sum(inputs * outputs for inputs, outputs in pairwise(sizes))
    if len(sizes) > MOST_LAYERS or max(sizes, default=0) > MOST_WIDTH or weights > MOST_WEIGHTS:
        raise ValueError(
            f"{key} is too large. The most is {MOST_LAYERS:,} layers, {MOST_WIDTH:,} units in one, "
            f"and {MOST_WEIGHTS:,} weights."
        )


def class_list(key: str, value: object) -> list[object]:
    """Return the wrappers or callbacks in Zoo's form: each is a name, or a mapping from one name to its arguments."""
    if isinstance(value, str) and value.startswith(("[", "{")):
        value = evaluate(key, value)
    items = []
    for item in value if isinstance(value, list | tuple) else [value]:
        if isinstance(item, dict):
            if len(item) != 1:
                raise ValueError(
                    f"{key} has {', '.join(map(str, item))} side by side. "
                    "Start each class with '- ', and indent its arguments further than its name."
                )
            ((name, arguments),) = item.items()
            arguments = evaluate(key, arguments) if isinstance(arguments, str) else arguments
            if not isinstance(arguments, dict | None):
                raise ValueError(f"In {key}, write the arguments of {name} as {{key: value}}, not {arguments!r}.")
            item = {name: as_declared(name, arguments)} if arguments else name
        name = class_name(item)
        # A Python file can give classes and callbacks themselves, so only plain values are checked.
        if isinstance(name, str | int | float | list | None) and not is_dotted_name(name):
            raise ValueError(
                f"{key} must be a class with its module, such as {CLASS_LISTS[key]}, not {name!r}. "
                "For several, put each on a line that starts with '- '."
            )
        items.append(item)
    return items


def class_name(item: object) -> object:
    return next(iter(item)) if isinstance(item, dict) else item
