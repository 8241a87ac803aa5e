"""What every recipe can do: take a user's changes, check them, and be stored with a model or a run."""

import warnings
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Annotated, ClassVar, TypeVar, get_type_hints

from sb3_ev.support import checks

# A field's type brings its check.
Switch = Annotated[bool, checks.flag]
Count = Annotated[int, checks.count]
CountOrZero = Annotated[int, partial(checks.count, least=0)]
Number = Annotated[float, checks.number]
Positive = Annotated[float, partial(checks.number, zero_allowed=False)]
Share = Annotated[float, partial(checks.number, most=1)]
PositiveShare = Annotated[float, partial(checks.number, most=1, zero_allowed=False)]

RecipeValues = Mapping[str, float]
AnyRecipe = TypeVar("AnyRecipe", bound="Recipe")


@dataclass(frozen=True)
class Recipe:
    """An algorithm's tuned numbers and switches."""

    #: Rises whenever a default changes, or what the code does with one.
    version: ClassVar[int]
    #: Keys that an earlier release had.
    retired: ClassVar[frozenset[str]] = frozenset()
    #: For keys that an earlier version lacked, the value that does what that version did.
    before_added: ClassVar[RecipeValues] = {}

    @classmethod
    def with_changes(cls: type[AnyRecipe], changes: object) -> AnyRecipe:
        """The defaults, with what a ``recipe`` argument changes."""
        if changes is None:
            return cls()
        if not isinstance(changes, Mapping):
            raise TypeError(f"recipe must be a dict such as {{'{fields(cls)[0].name}': ...}}, not {changes!r}.")
        types, known = get_type_hints(cls, include_extras=True), [field.name for field in fields(cls)]
        values = {}
        for key, value in changes.items():
            if key in known:
                values[key] = types[key].__metadata__[0](f"The recipe's {key}", value)
            elif key in cls.retired:
                warnings.warn(f"The recipe's {key} is retired, and has no effect. Remove it.", stacklevel=2)
            else:
                raise ValueError(f"The recipe has no key {key!r}. {checks.suggestion(str(key), known)}")
        return cls(**values)

    def record(self) -> dict[str, float]:
        """Every value and the version, in JSON's types."""
        return {"version": self.version, **asdict(self)}

    @classmethod
    def unrecorded(cls, arguments: Mapping[str, object]) -> dict[str, float]:
        """The record of a model or a run from before recipes were stored, given its constructor's arguments."""
        return cls().record()

    @classmethod
    def changes_in(cls, record: RecipeValues) -> dict[str, float]:
        """The ``recipe`` argument that gives a record's values, as far as today's recipe has their keys."""
        values = {**cls.before_added, **record} if record.get("version", cls.version) < cls.version else record
        return {key: values[key] for key, default in asdict(cls()).items() if values.get(key, default) != default}
