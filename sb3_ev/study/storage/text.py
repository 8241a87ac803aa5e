"""This module writes settings as JSON, and finds the differences between two sets of them."""

import json
import re
from collections.abc import Mapping
from typing import Any

_DEEPEST = 30
_ADDRESS = re.compile(r"\b0x[0-9a-f]{6,}", re.IGNORECASE)


def plain(value: object, depth: int = 0) -> Any:
    """Return JSON's form of any value, the same in every process. An environment's arguments can be any objects."""
    if value is None or isinstance(value, str | int | float):
        return json.loads(json.dumps(value))
    if depth >= _DEEPEST:
        return type(value).__name__
    if isinstance(value, dict):
        return {_key(key): plain(item, depth + 1) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, depth + 1) for item in value]
    if hasattr(value, "tolist") and not isinstance(value, type):
        return plain(value.tolist(), depth + 1)
    if isinstance(value, set | frozenset):
        return sorted((plain(item, depth + 1) for item in value), key=str)
    if hasattr(value, "__qualname__"):
        return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
    # An address, or the order of a set inside an object, changes from one process to the next.
    shown = repr(value)
    return type(value).__name__ if _ADDRESS.search(shown) or "{" in shown else shown


def _key(key: object) -> str:
    form = plain(key)
    return form if isinstance(form, str) else json.dumps(form)


def is_text(value: object) -> bool:
    """Return whether JSON holds all that there is to the value."""
    try:
        json.dumps(value, default=lambda numbers: numbers.tolist())
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def differences(stored: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
    """Return a phrase for each setting that differs. Both are in JSON's form."""
    found = []
    for key in sorted(stored.keys() | wanted.keys()):
        old = stored.get(key)
        new = wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            found += differences(old, new)
        elif old != new and repr(old) != repr(new):  # NaN equals nothing.
            found.append(f"{key} is {old!r} there and {new!r} here")
    return found
