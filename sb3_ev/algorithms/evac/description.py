"""This module tells RL Zoo and studies how to treat EVAC."""

from sb3_ev.algorithms.common.description import Description, Settings, criterion_label


def _label(settings: Settings) -> list[str]:
    parts = {
        criterion_label(settings): settings.get("criterion") != "a2c",
        "shared starts": (settings.get("group_size") or 1) > 1,
        "novelty": settings.get("novelty"),
        "restarts": settings.get("restarts"),
    }
    return ["EVAC", *(part for part, is_on in parts.items() if is_on)]


DESCRIPTION = Description(
    name="evac",
    family="evac",
    methods={"evac": {}, "evac-a2c": {"criterion": "a2c"}, "evac-evs": {"criterion": "evs"}},
    label=_label,
    counts=("n_steps", "group_size"),
    words=("criterion",),
)
