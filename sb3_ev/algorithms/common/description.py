"""A class describes itself to RL Zoo's commands and to studies in these terms."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

#: These are hyperparameters as a Zoo file holds them. An environment's or a policy's arguments can be anything.
Settings = dict[str, Any]

CRITERION_LABELS = {"a2c": "least squares", "evm": "evm", "evv": "evv", "evs": "evs"}


def criterion_label(settings: Settings) -> str:
    criterion = str(settings.get("criterion"))
    return CRITERION_LABELS.get(criterion, criterion.rpartition(".")[2].replace("_", " "))


@dataclass(frozen=True)
class Description:
    """A description defaults to a class that plays batches of steps, with ``n_steps``, ``target_kl`` and ``ent_coef``.

    :ivar name: in RL Zoo and in studies, and of its packaged file if it has one
    :ivar family: the class whose defaults and packaged file it shares in a study, which may be itself
    :ivar methods: its methods in a study, each with the settings that make it that method
    :ivar label: a method's label in tables and figures, from its settings: the class's name, then what sets it apart
    :ivar whole_episodes: whether a batch is whole episodes. Classes that agree in this mean the same by a setting.
    :ivar counts: its arguments that are whole numbers, and so may be typed as ``1e5`` or ``100k``
    :ivar schedules: those that take ``lin_1e-3``
    :ivar words: those that take a word, in any case
    :ivar layers: those that list a net's widths
    :ivar default_entry: its settings for a task that no packaged file of its name covers
    :ivar forced: the values that some settings leave no choice about, and that so replace a file's
    :ivar resolved: the values that its constructor gives to settings that are None
    """

    name: str
    family: str
    methods: Mapping[str, Settings]
    label: Callable[[Settings], list[str]]
    whole_episodes: bool = False
    counts: Collection[str] = ("n_steps",)
    schedules: Collection[str] = ("target_kl", "ent_coef")
    words: Collection[str] = ()
    layers: Collection[str] = ()
    default_entry: Settings = field(default_factory=lambda: {"policy": "auto", "n_timesteps": 100_000})
    forced: Callable[[Settings], Settings] = lambda settings: {}
    resolved: Callable[[Settings], Settings] = lambda settings: {}
