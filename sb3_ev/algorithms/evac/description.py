"""How RL Zoo and studies are to treat EVAC."""

from sb3_ev.algorithms.common.description import (
    Control,
    Description,
    Draw,
    Settings,
    criterion_label,
    draw_criterion,
    draw_step_batches,
)


def _label(settings: Settings) -> list[str]:
    criterion = [] if settings.get("criterion") == "a2c" else [criterion_label(settings)]
    return ["EVAC", *criterion, *(part for part in ("novelty", "restarts") if settings.get(part))]


def _search(draw: Draw) -> None:
    draw_step_batches(draw)
    draw_criterion(draw)
    draw.number("vf_coef", 0.1, 10)
    draw.number("one_minus_gae_lambda", 0.02, 0.5, "gae_lambda")


DESCRIPTION = Description(
    name="evac",
    family="evac",
    methods={"evac": {}, "evac-a2c": {"criterion": "a2c"}, "evac-evs": {"criterion": "evs"}},
    label=_label,
    control=Control("evac-a2c", "EVAC may owe its gain to its value net and its step alone."),
    words=("criterion",),
    search=_search,
)
