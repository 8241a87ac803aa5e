"""This module names the methods that a study can compare, and labels them for tables and figures."""

import inspect
import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache

from rl_zoo3 import ALGOS

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.arguments import argument_names
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.support import checks

DEFAULT_METHODS = ("reinforce", "reinforce-centred", "a2c", "evm", "evv")
#: The ``study.json`` holds this family's settings together with the task's, even if none of its methods runs.
LEAD = "evpg"
_NOT_SETTINGS = {"env", "stats_window_size", "tensorboard_log", "verbose", "seed", "device", "_init_setup_model"}
_RECIPE_MARK = re.compile(r"@recipe-\d+$", re.IGNORECASE)
# A name is a folder's too, on any system.
_FOLDER_NAME = re.compile(r'(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$)|[. -])[^/\\:*?"<>|=]{1,60}(?<![. ])', re.IGNORECASE)


@dataclass(frozen=True)
class Variant:
    """A variant is a method with other settings, under a name of its own.

    :ivar name: its name in the folder, the tables and the figures
    :ivar method: the built-in method that it starts from, such as ``"evv"``, ``"evac"`` or ``"sb3-ppo"``
    :ivar hyperparams: the settings in which it differs
    """

    name: str
    method: str
    hyperparams: Mapping[str, object] = field(default_factory=dict)

    @property
    def algo(self) -> str:
        return (ours() | _peers())[self.method]

    @property
    def defining(self) -> Settings:
        """These settings make one of our methods that method."""
        return ALGORITHMS[self.algo]._description.methods[self.method]


def ours() -> dict[str, str]:
    return {method: algo for algo, algorithm in ALGORITHMS.items() for method in algorithm._description.methods}


def family(algo: str) -> str:
    return ALGORITHMS[algo]._description.family


def is_episodic(algo: str) -> bool:
    return algo in ALGORITHMS and ALGORITHMS[algo]._description.whole_episodes


@cache
def arguments(algo: str) -> Settings:
    """Return the settings that one of our algorithms takes today, with their defaults."""
    names = argument_names(ALGORITHMS[algo]) - _NOT_SETTINGS
    found: Settings = {}
    for parent in ALGORITHMS[algo].__mro__:
        for name, parameter in inspect.signature(parent).parameters.items():
            if name in names and parameter.default is not parameter.empty:
                found.setdefault(name, parameter.default)
    return found


def family_arguments(name: str) -> Settings:
    """Return the settings of all a family's members. The one that it is named after gives the defaults."""
    members = [*(algo for algo in ALGORITHMS if family(algo) == name), name]
    return {key: default for algo in members for key, default in arguments(algo).items()}


def row_name(method: str, recipe_version: int) -> str:
    """Return the folder and the row for a method's runs, where its own name holds those of another recipe."""
    return f"{method}@recipe-{recipe_version}"


def method_of(row: str) -> str:
    return _RECIPE_MARK.sub("", row)


def _peers() -> dict[str, str]:
    algos = [algo for algo in dict.fromkeys(["ppo", "a2c", *ALGOS]) if algo not in ALGORITHMS]
    return {f"sb3-{algo.replace('_', '-')}{suffix}": algo for algo in algos for suffix in ("", "-defaults")}


def built_in() -> list[str]:
    return [*ours(), *_peers()]


def in_order(rows: Iterable[str]) -> list[str]:
    """Return the rows with ours first, then variants, then the peers. The rows of one method stay together."""
    present = set(rows)
    order = [*ours(), *sorted(set(map(method_of, present)) - set(built_in())), *_peers()]
    return sorted(present, key=lambda row: (order.index(method_of(row)), len(row), row))


def choose(methods: Iterable[str | Variant], stored: Mapping[str, Variant]) -> list[Variant]:
    """Return each method once, a built-in one as a variant of itself. A stored variant needs only its name."""
    chosen: dict[str, Variant] = {}
    for method in methods:
        if isinstance(method, Variant):
            variant = Variant(_variant_name(method.name), _built_in_name(method.method), dict(method.hyperparams))
        elif isinstance(method, str):
            name = method if method in stored else _built_in_name(method, stored)
            variant = stored.get(name, Variant(name, name))
        else:
            raise TypeError(f"A method is a name or a Variant, not {method!r}.")
        respelled = any(name != variant.name and name.casefold() == variant.name.casefold() for name in stored)
        if respelled or chosen.setdefault(variant.name.casefold(), variant) != variant:
            raise ValueError(
                f"Two methods are named {variant.name!r}. Give each a name that differs by more than case."
            )
    if not chosen:
        raise ValueError(f"Name at least one method: {', '.join(built_in())}.")
    return list(chosen.values())


def find_row(typed: str, rows: Collection[str]) -> str:
    """Return the row that the others are to be set against."""
    for name in (typed, _spelled(str(typed))):
        if name in rows:
            return name
    raise ValueError(f"The study has no {typed!r} to set the others against. {checks.suggestion(str(typed), rows)}")


def _spelled(name: str) -> str:
    return name.lower().replace("_", "-").replace("centered", "centred")


def _built_in_name(typed: str, others: Iterable[str] = ()) -> str:
    name = _spelled(typed)
    known = built_in()
    if name not in known:
        meant = {"evpg": "evv"}.get(name, f"sb3-{name}" if f"sb3-{name}" in known else name)
        raise ValueError(f"There is no method {typed!r}. {checks.suggestion(meant, [*known, *others])}")
    return name


def _variant_name(name: str) -> str:
    if not (isinstance(name, str) and name.isprintable() and _FOLDER_NAME.fullmatch(name)):
        raise ValueError(
            f"{name!r} cannot name a variant, whose name is its folder's too. Use up to 60 characters, "
            'none of / \\ : * ? " < > | =, no dot or space at either end, and no dash at the start.'
        )
    if method_of(name) != name:
        raise ValueError(f"{name} ends as the rows of a changed recipe do. Give the variant another name.")
    if _spelled(name) in built_in():
        raise ValueError(f"{name} is a built-in method. Give the variant a name of its own.")
    return name


@dataclass(frozen=True)
class Label:
    """A label is a method's name in tables and figures, such as "EVPG (evv, natural step): fast".

    :ivar name: a variant's, or whatever else tells two rows apart
    """

    algorithm: str
    details: tuple[str, ...] = ()
    name: str = ""

    def __str__(self) -> str:
        text = f"{self.algorithm} ({', '.join(self.details)})" if self.details else self.algorithm
        return f"{text}: {self.name}" if self.name else text


def label(name: str, algo: str, hyperparams: Settings, remark: str | None = None) -> Label:
    """Return a method's label. The remark names its recipe, or says where a peer's settings are from."""
    if algo in ALGORITHMS:
        algorithm, *details = ALGORITHMS[algo]._description.label(hyperparams)
    else:
        remark = "defaults" if name.endswith("-defaults") and name in _peers() else remark
        algorithm = f"SB3 {algo.upper().replace('_', '-')}"
        details = []
    return Label(algorithm, (*details, *filter(None, [remark])), "" if name in built_in() else name)
