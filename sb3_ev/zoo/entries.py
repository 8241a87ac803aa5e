"""Which entry of a hyperparameter file is meant for an environment."""

import difflib
import re
import warnings
from collections.abc import Collection, Sequence
from typing import Any

import gymnasium as gym

from sb3_ev.zoo import spelling

_GROUPS = ("default", "atari")
_TYPO_LIKENESS = 0.85


def fallbacks_for(env_id: str) -> tuple[str, ...]:
    """The entries that serve an environment without one of its own, by Zoo's rule."""
    spec = gym.registry.get(env_id)
    return ("atari", "default") if spec and "AtariEnv" in str(spec.entry_point) else ("default",)


def is_setting(name: Any, setting_names: Collection[str]) -> bool:
    return _is_unclaimed(name) and bool(difflib.get_close_matches(str(name), setting_names, 1, _TYPO_LIKENESS))


def find(entries: dict[Any, Any], wanted: str) -> Any:
    """The entry's name in the file, whatever its case and punctuation, or None."""
    if wanted in entries:
        return wanted
    return next((name for name in entries if _is_unclaimed(name) and _letters(name) == _letters(wanted)), None)


def check_passed_over(file: str, entries: dict[Any, Any], passed_over: Sequence[str], used: str) -> None:
    """Before a general entry is used, make sure that no other was meant in its place."""
    for wanted in passed_over:
        for name in entries:
            if _is_unclaimed(name) and _likeness(_stem(name), _stem(wanted)) >= _TYPO_LIKENESS:
                raise ValueError(
                    f"{file} has an entry {name!r}, which names no environment. Did you mean {wanted!r}? "
                    f"Rename it, or give {wanted} an entry of its own."
                )
            if _stem(name) == _stem(wanted):
                warnings.warn(f"{file} has an entry for {name} but none for {wanted}, which gets {used}.", stacklevel=2)


def _is_unclaimed(name: Any) -> bool:
    return name not in gym.registry and name not in _GROUPS


def _letters(name: Any) -> str:
    return re.sub(r"[\W_]", "", spelling.plain(str(name)).rpartition(":")[2]).casefold()


def _stem(name: Any) -> str:
    """The name without its namespace and version."""
    return _letters(re.sub(r"(?i)^.*/|[\W_]*v\d+$|[\W_]+\d+$", "", str(name)))


def _likeness(one: str, other: str) -> float:
    return difflib.SequenceMatcher(None, one, other).ratio()
