"""A recipe holds the tuned numbers that an ablation may change, and is stored with every model and run."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from functools import partial
from typing import Annotated, ClassVar, TypeVar, get_type_hints

from sb3_ev.optim.natural import NaturalStepRecipe
from sb3_ev.support import checks

# A field's type brings its check.
Switch = Annotated[bool, checks.flag]
Count = Annotated[int, checks.count]
CountOrZero = Annotated[int, partial(checks.count, least=0)]
Number = Annotated[float, checks.number]
Positive = Annotated[float, partial(checks.number, zero_allowed=False)]
Share = Annotated[float, partial(checks.number, most=1)]

RecipeValues = Mapping[str, float]
AnyRecipe = TypeVar("AnyRecipe", bound="Recipe")


@dataclass(frozen=True)
class Recipe(NaturalStepRecipe):
    """Every class has these keys. Its own recipe adds others, and gives those their defaults that have none here."""

    #: It rises whenever a default changes, or what the code does with one.
    version: ClassVar[int]

    first_batch: Count  # The steps of a new model's batch, over all environments, unless the user sets its size.
    first_kl: Positive  # The natural step's size at first, for one Gaussian dimension, with target_kl=None.
    discrete_kl_share: Positive  # Discrete actions get this share of it.
    log_barrier: Number  # At first, all discrete choices' mean log-probability has this weight.
    initial_std: Positive  # A new Gaussian's std is this share of the actions' unit.
    input_damping: Positive  # K-FAC adds this share of its diagonal to a layer's input factor.
    hidden_damping: Number  # It adds this share of the last layer's output factor to the hidden layers'.
    output_damping: Positive = 0.25  # It adds this share of its diagonal to a layer's output factor.
    final_annealing: Share = 0.06  # What decays ends at this share of its first value. 1 holds it.
    bound_pull: Number = 1.0  # A mean outside the bounds is pulled back with this weight.
    scale_actions: Switch = True  # A new Gaussian starts in the unit of the actions, which is searched for if need be.
    scale_observations: Switch = True  # A new policy's first layers are scaled to their inputs, and follow them.
    input_std: Positive = 0.7  # Those inputs are brought to this size.
    range_floor: Number = 0.1  # An input's std counts as at least this share of its range, so rare bits stay small.

    @classmethod
    def with_changes(cls: type[AnyRecipe], changes: object) -> AnyRecipe:
        """Return the defaults, with what a ``recipe`` argument changes."""
        changes = {} if changes is None else changes
        if not isinstance(changes, Mapping):
            raise TypeError(f"recipe must be a dict such as {{'first_kl': ...}}, not {changes!r}.")
        types = get_type_hints(cls, include_extras=True)
        known = [field.name for field in fields(cls)]
        values = {}
        for key, value in changes.items():
            if key not in known:
                raise ValueError(f"The recipe has no key {key!r}. {checks.suggestion(str(key), known)}")
            check = types[key].__metadata__[0]
            values[key] = check(f"The recipe's {key}", value)
        return cls(**values)

    def record(self) -> dict[str, float]:
        """Return every value and the version, in JSON's types."""
        return {"version": self.version, **asdict(self)}

    @classmethod
    def changes_in(cls, record: RecipeValues) -> dict[str, float]:
        """Return the ``recipe`` argument that gives a record's values."""
        defaults = asdict(cls.with_changes(None))
        return {key: record[key] for key, default in defaults.items() if record.get(key, default) != default}
