"""What a class says of itself to RL Zoo's commands and to studies. They know nothing else about it."""

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeVar

#: Hyperparameters as a Zoo file holds them. An environment's or a policy's arguments can be anything.
Settings = dict[str, Any]
Choice = TypeVar("Choice", bound=str | float | None)

CRITERION_LABELS = {"a2c": "least squares", "evm": "evm", "evv": "evv", "evs": "evs"}


class Draw(Protocol):
    """Draws the parameters of one trial of a search, unless the user has fixed the ``setting`` that they are for.

    A parameter is the setting of its name, except for these: ``one_minus_X`` gives 1 - X, a true ``X_falls``
    makes X fall linearly to zero, and a true ``default_X`` makes X None.
    """

    #: The file's settings, and the names of those that the user has fixed.
    settings: Settings
    fixed: Collection[str]

    def number(self, name: str, low: float, high: float, setting: str = "") -> None:
        """On a log scale."""

    def count(self, name: str, low: int, high: int) -> None:
        """On a log scale."""

    def choice(self, name: str, choices: Sequence[Choice], setting: str = "") -> Choice | None:
        """None if the setting is fixed."""

    def network(self) -> None:
        """The policy's size and activation."""


def draws_default(draw: Draw, setting: str) -> bool:
    """Whether the trial leaves a setting to the algorithm's own schedule."""
    return bool(draw.choice(f"default_{setting}", [False, True], setting))


def draw_basics(draw: Draw) -> None:
    draw.number("one_minus_gamma", 1e-3, 0.1, "gamma")
    draw.network()


def draw_ent_coef(draw: Draw) -> None:
    draw.number("ent_coef", 1e-4, 0.1)


def draw_target_kl(draw: Draw) -> None:
    draw.number("target_kl", 3e-3, 0.1)
    draw.choice("target_kl_falls", [False, True], "target_kl")


def draw_step_batches(draw: Draw) -> None:
    """The settings of any class that takes a natural step on a batch of steps."""
    draw_basics(draw)
    if not draws_default(draw, "ent_coef"):
        draw_ent_coef(draw)
    if not draws_default(draw, "target_kl"):
        draw_target_kl(draw)
    draw.choice("n_steps", [None, 64, 128, 256, 512, 1024, 2048])


def draw_criterion(draw: Draw) -> None:
    draw.choice("criterion", ("evv", "evm", "evs", "a2c"))


def criterion_label(settings: Settings) -> str:
    criterion = str(settings.get("criterion"))
    return CRITERION_LABELS.get(criterion, criterion.rpartition(".")[2].replace("_", " "))


@dataclass(frozen=True)
class Control:
    """A method that a study's table asks for, if nothing in it does that method's job.

    :ivar doubt: a sentence on what cannot be told without it
    :ivar when: the settings of the runs that need it
    """

    method: str
    doubt: str
    when: Settings = field(default_factory=dict)


@dataclass(frozen=True)
class Description:
    """The defaults suit a class that plays batches of steps and takes ``n_steps``, ``target_kl`` and ``ent_coef``.

    :ivar name: in RL Zoo and in studies, and of its packaged file if it has one
    :ivar family: the class whose defaults and packaged file it shares in a study, which may be itself
    :ivar methods: its methods in a study, each with the settings that make it that method
    :ivar label: a method's label in tables and figures, from its settings: the class's name, then what sets it apart
    :ivar whole_episodes: whether a batch is whole episodes. Classes that agree in this mean the same by a setting.
    :ivar control: what to run beside it, so that its gain does not pass for the criterion's
    :ivar reference: its method that the relative figures set all others against
    :ivar counts: its arguments that are whole numbers, and so may be typed as ``1e5`` or ``100k``
    :ivar schedules: those that take ``lin_1e-3``
    :ivar words: those that take a word, in any case
    :ivar layers: those that list a net's widths
    :ivar default_entry: its settings for a task that no packaged file of its name covers
    :ivar forced: the values that some settings leave no choice about, and that so replace a file's
    :ivar resolved: the values that its constructor gives to settings that are None
    :ivar search: draws a trial of Zoo's search
    :ivar after_search: turns what was drawn into settings that fit each other and the file's
    """

    name: str
    family: str
    methods: Mapping[str, Settings]
    label: Callable[[Settings], list[str]]
    whole_episodes: bool = False
    control: Control | None = None
    reference: str | None = None
    counts: Collection[str] = ("n_steps",)
    schedules: Collection[str] = ("target_kl", "ent_coef")
    words: Collection[str] = ()
    layers: Collection[str] = ()
    default_entry: Settings = field(default_factory=lambda: {"policy": "auto", "n_timesteps": 100_000})
    forced: Callable[[Settings], Settings] = lambda settings: {}
    resolved: Callable[[Settings], Settings] = lambda settings: {}
    search: Callable[[Draw], object] = draw_step_batches
    after_search: Callable[[Settings, Settings], Settings] = lambda drawn, settings: drawn
