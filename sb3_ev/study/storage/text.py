"""Settings as JSON, and the differences between two sets of them."""

import json
import re
from collections.abc import Mapping
from typing import Any

_DEEPEST = 30
_ADDRESS = re.compile(r"\b0x[0-9a-f]{6,}", re.IGNORECASE)


def plain(value: object, by_type: bool = False, depth: int = 0) -> Any:
    """JSON's form of any value, the same in every process. An environment's arguments can be any objects.

    :param by_type: let an object stand as its type's name, as in study format 1
    """
    if value is None or isinstance(value, str | int | float):
        return json.loads(json.dumps(value))
    if depth < _DEEPEST:
        if isinstance(value, dict):
            return {_key(key): plain(item, by_type, depth + 1) for key, item in value.items()}
        if isinstance(value, list | tuple):
            return [plain(item, by_type, depth + 1) for item in value]
        if hasattr(value, "tolist") and not isinstance(value, type):
            return plain(value.tolist(), by_type, depth + 1)
        if isinstance(value, set | frozenset) and not by_type:
            return sorted((plain(item, by_type, depth + 1) for item in value), key=str)
    if by_type or depth >= _DEEPEST:
        return type(value).__name__
    if hasattr(value, "__qualname__"):
        return f"{getattr(value, '__module__', '')}.{value.__qualname__}"
    # An address, or the order of a set inside an object, changes from one process to the next.
    shown = repr(value)
    return type(value).__name__ if _ADDRESS.search(shown) or "{" in shown else shown


def _key(key: object) -> str:
    form = plain(key)
    return form if isinstance(form, str) else json.dumps(form)


def is_text(value: object) -> bool:
    """Whether JSON holds all that there is to the value."""
    try:
        json.dumps(value, default=lambda numbers: numbers.tolist())
    except (AttributeError, TypeError, ValueError):
        return False
    return True


def differences(stored: Mapping[str, object], wanted: Mapping[str, object]) -> list[str]:
    """A phrase for each setting that differs. Both are in JSON's form."""
    found = []
    for key in sorted(stored.keys() | wanted.keys()):
        old, new = stored.get(key), wanted.get(key)
        if isinstance(old, dict) and isinstance(new, dict):
            found += differences(old, new)
        elif old != new and repr(old) != repr(new):  # NaN equals nothing.
            found.append(f"{key} is {old!r} there and {new!r} here")
    return found
