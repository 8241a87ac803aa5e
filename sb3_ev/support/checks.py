"""Checks of single values that users pass in. Each returns a plain Python value, or says what to give instead."""

import difflib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
from stable_baselines3.common.type_aliases import Schedule


def suggestion(word: str, known: Iterable[str], list_all: bool = True) -> str:
    """A sentence that names the nearest known word, or all of them if none is near."""
    choices = sorted(name for name in known if not name.startswith("_"))
    nearest = difflib.get_close_matches(word, choices, n=1)
    if nearest:
        return f"Did you mean {nearest[0]!r}?"
    return f"Choose from: {', '.join(choices)}." if list_all else "Check the spelling."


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
