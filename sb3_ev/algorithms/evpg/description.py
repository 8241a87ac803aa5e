"""How RL Zoo and studies are to treat Reinforce and EVPG."""

import math
from dataclasses import replace

from sb3_ev.algorithms.common.description import (
    CRITERION_LABELS,
    Control,
    Description,
    Draw,
    Settings,
    criterion_label,
    draw_basics,
    draw_criterion,
    draw_ent_coef,
    draw_target_kl,
    draws_default,
)
from sb3_ev.algorithms.evpg.settings import OPTIMIZER_SETTINGS, resolved

_CENTRING: dict[str, Settings] = {"": {}, "-centred": {"center_returns": True}, "-uncentred": {"center_returns": False}}
#: The natural step has no use for these settings, which are the optimizer's.
_NATURAL_STEP = {"n_epochs": 1, "max_grad_norm": None, "learning_rate": None}


def _departures(settings: Settings, centres_by_default: bool) -> list[str]:
    """Where a method leaves its class's defaults in a way that could pass for the criterion's doing."""
    settings = settings | resolved(settings)
    is_centred = bool(settings.get("center_returns"))
    is_natural = settings["step"] == "natural"
    parts = {
        "centred" if is_centred else "uncentred": is_centred != centres_by_default,
        "natural step" if is_natural else "optimizer": is_natural != is_centred,
        "KL limit": settings.get("target_kl") and not is_natural,
        "shared starts": (settings.get("group_size") or 1) > 1,
        "single episodes": is_natural and settings.get("group_size") == 1,
    }
    return [part for part, is_on in parts.items() if is_on]


def _forced_in_reinforce(settings: Settings) -> Settings:
    return dict(_NATURAL_STEP) if settings.get("step") == "natural" else {}


def _forced_in_evpg(settings: Settings) -> Settings:
    return _NATURAL_STEP | {"baseline_learning_rate": None} if settings.get("step") == "natural" else {}


def _search_reinforce(draw: Draw) -> bool:
    """It says whether the trial takes the natural step."""
    draw_basics(draw)
    if not draws_default(draw, "ent_coef"):
        draw_ent_coef(draw)
    draw.choice("discount_steps", [True, False])
    if "n_episodes" not in draw.fixed:
        if not draws_default(draw, "group_size"):
            draw.choice("group_size", [1, 2, 4])
        if not draw.choice("automatic_episodes", [False, True]):
            draw.count("n_episodes", 2, 32)
    # Whoever fixes the optimizer's settings means it to be used.
    by_optimizer = any(name in draw.fixed for name in OPTIMIZER_SETTINGS)
    step = None if by_optimizer else draw.choice("step", ["optimizer", "natural"])
    if (step or draw.settings.get("step")) == "natural":
        if not draws_default(draw, "target_kl"):
            draw_target_kl(draw)
        return True
    draw.number("learning_rate", 3e-4, 3e-2)
    draw.choice("n_epochs", [1, 4, 10])
    if draw.choice("limit_kl", [False, True], "target_kl"):
        draw_target_kl(draw)
    return False


def _search_evpg(draw: Draw) -> None:
    draw_criterion(draw)
    if not _search_reinforce(draw) and not draws_default(draw, "baseline_learning_rate"):
        draw.number("baseline_learning_rate", 3e-4, 3e-2)


def _after_search(drawn: Settings, settings: Settings) -> Settings:
    chosen = dict(drawn)
    if not chosen.pop("limit_kl", True):
        chosen["target_kl"] = None
    if chosen.pop("automatic_episodes", False):
        chosen["n_episodes"] = None
    elif "n_episodes" in chosen:
        # A variance needs two whole groups.
        size = (settings | chosen).get("group_size") or 1
        chosen["n_episodes"] = size * max(2, math.ceil(chosen["n_episodes"] / size))
    return chosen


REINFORCE_DESCRIPTION = Description(
    name="reinforce",
    family="evpg",
    methods={"reinforce": _CENTRING["-uncentred"], "reinforce-centred": _CENTRING["-centred"]},
    label=lambda settings: ["Reinforce", *_departures(settings, centres_by_default=False)],
    whole_episodes=True,
    reference="reinforce",
    counts=("n_episodes", "n_epochs", "group_size", "decay_every", "max_updates", "episode_step_limit"),
    schedules=("learning_rate", "clip_range", "target_kl", "ent_coef"),
    words=("step", "ent_term"),
    forced=_forced_in_reinforce,
    resolved=resolved,
    search=_search_reinforce,
    after_search=_after_search,
)
EVPG_DESCRIPTION = replace(
    REINFORCE_DESCRIPTION,
    name="evpg",
    methods={
        f"{criterion}{suffix}": {"criterion": criterion, **centring}
        for criterion in CRITERION_LABELS
        for suffix, centring in _CENTRING.items()
    },
    label=lambda settings: ["EVPG", criterion_label(settings), *_departures(settings, centres_by_default=True)],
    control=Control(
        "reinforce-centred",
        "EVPG may owe its gain to its centring, step and shared starts.",
        when=_CENTRING["-centred"],
    ),
    reference=None,
    schedules=(*REINFORCE_DESCRIPTION.schedules, "baseline_learning_rate"),
    words=(*REINFORCE_DESCRIPTION.words, "criterion"),
    forced=_forced_in_evpg,
    search=_search_evpg,
)
