"""The methods that a study can compare: their names, and their labels in tables and figures."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from rl_zoo3 import ALGOS

from sb3_ev.support import checks
from sb3_ev.zoo.manager import ALGORITHMS

DEFAULT_METHODS = ("reinforce", "reinforce-centred", "a2c", "evm", "evv")
#: The algorithms that learn from whole episodes, by their names in Zoo.
EPISODIC = ("reinforce", "evpg")
_CRITERIA = {"a2c": "A2C criterion", "evm": "EVm", "evv": "EVv", "evs": "EVs"}
_CENTRING = {"": {}, "-centred": {"center_returns": True}, "-uncentred": {"center_returns": False}}
#: Each method of ours: its algorithm, and the settings that make it that method.
OURS: dict[str, tuple[str, dict[str, Any]]] = {
    "reinforce": ("reinforce", {"center_returns": False}),
    "reinforce-centred": ("reinforce", {"center_returns": True}),
    **{
        f"{criterion}{suffix}": ("evpg", {"criterion": criterion, **centring})
        for criterion in _CRITERIA
        for suffix, centring in _CENTRING.items()
    },
    "evac": ("evac", {}),
    "evac-a2c": ("evac", {"criterion": "a2c"}),
}
# A name is a folder's too, on any system.
_FOLDER_NAME = re.compile(r'(?!(con|prn|aux|nul|com\d|lpt\d)(\.|$)|[. -])[^/\\:*?"<>|=]{1,60}(?<![. ])', re.IGNORECASE)


@dataclass(frozen=True)
class Variant:
    """A method with other settings, under a name of its own.

    :ivar name: its name in the folder, the tables and the figures
    :ivar method: the built-in method that it starts from, such as ``"evv"``, ``"evac"`` or ``"sb3-ppo"``
    :ivar hyperparams: the settings in which it differs
    """

    name: str
    method: str
    hyperparams: Mapping[str, Any] = field(default_factory=dict)

    @property
    def algo(self) -> str:
        """The algorithm's name in Zoo."""
        return OURS[self.method][0] if self.method in OURS else _peers()[self.method]


def _peers() -> dict[str, str]:
    algos = [algo for algo in dict.fromkeys(["ppo", "a2c", *ALGOS]) if algo not in ALGORITHMS]
    return {f"sb3-{algo.replace('_', '-')}{suffix}": algo for algo in algos for suffix in ("", "-defaults")}


def built_in() -> list[str]:
    return [*OURS, *_peers()]


def in_order(names: Iterable[str]) -> list[str]:
    """Ours, then variants, then the peers."""
    present = set(names)
    return [name for name in (*OURS, *sorted(present - set(built_in())), *_peers()) if name in present]


def choose(methods: Iterable[str | Variant], stored: Mapping[str, Variant]) -> list[Variant]:
    """Each method once, a built-in one as a variant of itself. A variant that a study holds needs only its name."""
    chosen: dict[str, Variant] = {}
    for method in methods:
        if isinstance(method, Variant):
            variant = Variant(_variant_name(method.name), _built_in_name(method.method), dict(method.hyperparams))
        elif isinstance(method, str):
            variant = stored.get(method) or Variant(name := _built_in_name(method, stored), name)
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


def _spelled(name: str) -> str:
    return name.lower().replace("_", "-").replace("centered", "centred")


def _built_in_name(typed: str, others: Iterable[str] = ()) -> str:
    name, known = _spelled(typed), built_in()
    if name not in known:
        meant = f"sb3-{name}" if f"sb3-{name}" in known else "evv" if name == "evpg" else name
        raise ValueError(f"There is no method {typed!r}. {checks.suggestion(meant, [*known, *others])}")
    return name


def _variant_name(name: str) -> str:
    if not (isinstance(name, str) and name.isprintable() and _FOLDER_NAME.fullmatch(name)):
        raise ValueError(
            f"{name!r} cannot name a variant, whose name is its folder's too. Use up to 60 characters, "
            'none of / \\ : * ? " < > | =, and a letter or digit at each end.'
        )
    if _spelled(name) in built_in():
        raise ValueError(f"{name} is a built-in method. Give the variant a name of its own.")
    return name


def label(name: str, algo: str, hyperparams: Mapping[str, Any], tuning: str | None = None) -> str:
    """A method's name in tables and figures. It names whatever is at work beside the criterion.

    :param tuning: for a peer that Zoo has not tuned for this very task, where its settings are from
    """
    criterion = str(hyperparams.get("criterion"))
    criterion = _CRITERIA.get(criterion, criterion.rpartition(".")[2])
    if algo in EPISODIC:
        parts = ["REINFORCE" if algo == "reinforce" else criterion]
        at_work = {
            "centred": hyperparams.get("center_returns"),
            "natural step": hyperparams.get("step") == "natural",
            "KL limit": hyperparams.get("target_kl") and hyperparams.get("step") != "natural",
            "shared starts": hyperparams.get("group_size", 1) > 1,
        }
        parts += [part for part, is_on in at_work.items() if is_on]
    elif algo == "evac":
        parts = ["EVAC", criterion]
    else:
        tuning = "defaults" if name.endswith("-defaults") and name in _peers() else tuning
        parts = [f"SB3 {algo.upper().replace('_', '-')}", *filter(None, [tuning])]
    return ", ".join(parts) if name in built_in() else f"{name} ({', '.join(parts)})"
