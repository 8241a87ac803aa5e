"""This module checks what users and their environments hand in. A setting comes back as a plain Python value."""

import difflib
import math
import numbers
from collections.abc import Iterable

import numpy as np
from stable_baselines3.common.type_aliases import Schedule


class NotFiniteError(ValueError):
    """An environment has returned NaN or infinity."""


def nearest(word: str, known: Iterable[str], likeness: float = 0.6) -> str | None:
    """Return the known word that is most like this one, if any is at least so alike on a scale from 0 to 1."""
    return next(iter(difflib.get_close_matches(word, list(known), 1, likeness)), None)


def suggestion(word: str, known: Iterable[str], list_all: bool = True) -> str:
    """Return a sentence that names the nearest known word, or all of them if none is near."""
    choices = sorted(name for name in known if not name.startswith("_"))
    meant = nearest(word, choices)
    if meant:
        return f"Did you mean {meant!r}?"
    return f"Choose from: {', '.join(choices)}." if list_all else "Check the spelling."


def _real(name: str, value: object, expected: str) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be {expected}, not {value!r}.")
    return float(value)


def count(name: str, value: object, least: int = 1) -> int:
    expected = f"a whole number, {least} or more"
    real = _real(name, value, expected)
    if not real.is_integer() or real < least:
        raise ValueError(f"{name} must be {expected}, not {value!r}.")
    return int(value) if isinstance(value, numbers.Integral) else int(real)


def number(name: str, value: object, most: float = math.inf, zero_allowed: bool = True) -> float:
    """Return a finite number that is not negative."""
    expected = "a finite number " + ("from 0" if zero_allowed else "above 0")
    expected += f" up to {most:g}" if most < math.inf else " upward" * zero_allowed
    real = _real(name, value, expected)
    if not (math.isfinite(real) and 0 <= real <= most and (zero_allowed or real > 0)):
        raise ValueError(f"{name} must be {expected}, not {value!r}.")
    return real


def rate(name: str, value: object, zero_allowed: bool = True) -> float | Schedule:
    """Return a number, or a schedule that starts at a valid one."""
    if not callable(value):
        return number(name, value, zero_allowed=zero_allowed)
    rate_at(name, value, 1.0)
    return value


def rate_at(name: str, value: float | Schedule, progress_remaining: float) -> float:
    if not callable(value):
        return value
    return number(f"The value of the {name} schedule", float(value(progress_remaining)))


def flag(name: str, value: object) -> bool:
    if not isinstance(value, bool | np.bool_ | numbers.Integral) or value not in (0, 1):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_finite(kind: str, numbers: np.ndarray | dict[str, np.ndarray]) -> None:
    """Refuse NaN or infinity in rewards or observations, naming the entry of a Dict."""
    if isinstance(numbers, dict):
        for key, entry in numbers.items():
            check_finite(f"{kind} (key {key!r})", entry)
    elif numbers.dtype.kind == "f" and not np.isfinite(numbers).all():
        raise NotFiniteError(
            f"The environment returned a NaN or infinite {kind}, and nothing was learned from this batch. "
            "Fix the environment: SB3's VecCheckNan wrapper stops at the step where it happens."
        )
