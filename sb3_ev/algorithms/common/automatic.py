"""Settings that may be left to a schedule, and that still read as the number that PPO's would be."""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

Value = TypeVar("Value")


class Automatic(Generic[Value]):
    """The model's own dictionary holds what was given, None included, and that is what gets saved."""

    def __init__(self, present_value: Callable[[Any], Value]) -> None:
        self._present_value = present_value

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, model: object, owner: type | None = None) -> Value:
        given = self if model is None else vars(model)[self._name]
        return self._present_value(model) if given is None else given  # type: ignore[return-value]

    def __set__(self, model: object, value: Value | None) -> None:
        vars(model)[self._name] = value
