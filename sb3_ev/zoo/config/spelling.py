"""This module reads single values, flags and ids as people type them. It needs no extra."""

import argparse
import ast
import importlib
import math
import re
from collections.abc import Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import gymnasium as gym

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.support import checks, extras

NUMBER = r"[-+]?(?:\d+(?:_\d+)*\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
WORDS = {"true": True, "false": False, "null": None}

_COUNTS_OF_ALL = ("n_timesteps", "n_envs", "frame_stack", "stats_window_size")
_SETTING_WORDS = WORDS | {"none": None, "yes": True, "no": False, "on": True, "off": False}
_INFINITY = ("inf", ".inf", "infinity", "np.inf", "math.inf", "float('inf')", 'float("inf")')
_GROUPED = re.compile(r"[1-9]\d{0,2}([,.' ])\d{3}(?:\1\d{3})*")
_MULTIPLES = {"k": 10**3, "K": 10**3, "M": 10**6}
# What word processors and web pages put in place of quotes, minus signs and spaces.
_TYPOGRAPHY = str.maketrans("\u2018\u2019\u201c\u201d\u201e\u2010\u2011\u2013\u2212\xa0\u2009\u202f", '\'\'"""----   ')
_FULL_WIDTH = {code + 0xFEE0: code for code in range(ord("!"), ord("~") + 1)}
# These are resolved when a model is built. Until then they stay text, which a study can store.
_RESOLVED_LATER = ("policy", "criterion", "policy_kwargs", "normalize", "monitor_kwargs", "recipe")


def plain(text: str) -> str:
    return text.translate(_TYPOGRAPHY).translate(_FULL_WIDTH).strip()


def is_count(key: str) -> bool:
    """Return whether a setting is a whole number, so that a mark between its digits can only group thousands."""
    return key in _COUNTS_OF_ALL or any(key in algorithm._description.counts for algorithm in ALGORITHMS.values())


def is_grouped_count(key: str, text: str) -> bool:
    """Return whether Python and YAML would misread this count: 100.000 as 100, or 100,000 as a pair."""
    return is_count(key) and bool(_GROUPED.fullmatch(plain(text)))


def read(key: str, text: str) -> float | str | None:
    """Return the number, truth value or None that a setting's text stands for, or else the text without its quotes."""
    text = plain(text)
    text = re.sub(r"""^(['"])(.*)\1$""", r"\2", text).strip()
    if text.lower() in _SETTING_WORDS:
        return _SETTING_WORDS[text.lower()]
    if text.lower() in _INFINITY:
        return math.inf
    count = whole_number(key, text) if is_count(key) else None
    if count is not None:
        return count
    if re.fullmatch(NUMBER, text):
        return float(text)
    if re.fullmatch(r"[-+]?\d+,\d+([eE][-+]?\d+)?", text):
        raise ValueError(f"{key} must be written with a decimal point: {text.replace(',', '.')}, not {text}.")
    return text


def whole_number(name: str, text: str) -> int | None:
    """Return the value of 100000, 1e5, 100,000 or 100k. None if the text is no whole number."""
    text = plain(text)
    grouped = _GROUPED.fullmatch(text)
    if grouped:
        if text.count(".") == 1:
            raise ValueError(f"{name} is {text}, where the point may mark thousands or decimals. Write it without.")
        return int(text.replace(grouped[1], ""))
    match = re.fullmatch(f"({NUMBER}) ?([kKM]?)", text)
    if not match or not math.isfinite(float(match[1])):
        return None
    value = Decimal(match[1]) * _MULTIPLES.get(match[2], 1)
    return int(value) if value == int(value) else None


class StoreSettings(argparse.Action):
    """This action gathers ``key:value`` words in a dict, to which a repeated flag adds. It needs ``nargs="+"``."""

    def __call__(self, parser: object, namespace: argparse.Namespace, values: Any, _: object = None) -> None:
        setattr(namespace, self.dest, self.gathered(getattr(namespace, self.dest, None), values))

    def gathered(self, earlier: Any, words: list[str]) -> Any:
        settings = dict(earlier or {})
        for word in words:
            key, colon, text = (part.strip() for part in word.partition(":"))
            if not (key and colon) or "=" in key:
                raise argparse.ArgumentError(self, f"write {word!r} as key:value, such as n_episodes:4")
            try:
                settings[key] = _value(key, text)
            except Exception as error:  # The text is run as Python, so it can raise anything.
                raise argparse.ArgumentError(self, f"cannot read {key}: {str(error) or repr(error)}") from error
        return settings


def _value(key: str, text: str) -> object:
    """Return the text's value as Python, as in RL Zoo. What is not Python, such as ``lin_1e-3``, stays text."""
    if text.lower() in WORDS:
        return WORDS[text.lower()]
    if is_grouped_count(key, text):
        return whole_number(key, text)
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(text)
    if key not in _RESOLVED_LATER:
        with suppress(NameError, SyntaxError, AttributeError):
            value = eval(text, _zoo_names() | WORDS)
            # A word such as "max" or "random" is not meant as the function or module that happens to bear it.
            if isinstance(value, type) or not text.isidentifier():
                return value
    return text


def _zoo_names() -> dict[str, object]:
    try:
        return vars(importlib.import_module("rl_zoo3.utils"))
    except ImportError:  # The command itself goes on to name the missing extra.
        return {}


def check_env_id(env_id: str, gym_packages: Sequence[str] = ()) -> str:
    """Import the packages and return the id as it is registered. As in ``gymnasium.make``, it may be ``module:Id``."""
    for package in gym_packages:
        importlib.import_module(package)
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
