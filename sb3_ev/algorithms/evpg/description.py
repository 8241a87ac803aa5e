"""This module tells RL Zoo and studies how to treat Reinforce and EVPG."""

from dataclasses import replace

from sb3_ev.algorithms.common.description import CRITERION_LABELS, Description, Settings, criterion_label
from sb3_ev.algorithms.evpg.settings import resolved

_CENTRING: dict[str, Settings] = {"": {}, "-centred": {"center_returns": True}, "-uncentred": {"center_returns": False}}
#: The natural step has no use for these settings, which are the optimizer's.
_NATURAL_STEP = {"n_epochs": 1, "max_grad_norm": None, "learning_rate": None}


def _departures(settings: Settings, centres_by_default: bool) -> list[str]:
    """Return where a method leaves its class's defaults in a way that could pass for the criterion's doing."""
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


REINFORCE_DESCRIPTION = Description(
    name="reinforce",
    family="evpg",
    methods={"reinforce": _CENTRING["-uncentred"], "reinforce-centred": _CENTRING["-centred"]},
    label=lambda settings: ["Reinforce", *_departures(settings, centres_by_default=False)],
    whole_episodes=True,
    counts=("n_episodes", "n_epochs", "group_size", "decay_every", "max_updates", "episode_step_limit"),
    schedules=("learning_rate", "clip_range", "target_kl", "ent_coef"),
    words=("step", "ent_term"),
    forced=_forced_in_reinforce,
    resolved=resolved,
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
    schedules=(*REINFORCE_DESCRIPTION.schedules, "baseline_learning_rate"),
    words=(*REINFORCE_DESCRIPTION.words, "criterion"),
    forced=_forced_in_evpg,
)
