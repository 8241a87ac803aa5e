"""How RL Zoo and studies are to treat EVQ."""

from sb3_ev.algorithms.common.description import (
    Description,
    Draw,
    draw_basics,
    draw_ent_coef,
    draws_default,
)


def _search(draw: Draw) -> None:
    draw_basics(draw)
    if not draws_default(draw, "ent_coef"):
        draw_ent_coef(draw)
    if not draws_default(draw, "target_kl"):
        draw.number("target_kl", 0.02, 1.0)
        draw.choice("target_kl_falls", [False, True], "target_kl")
    draw.number("replay_ratio", 10, 160)
    draw.choice("n_steps", [None, 64, 128, 256, 512])
    draw.choice("mix", [None, 0.0, 0.1, 0.3])


DESCRIPTION = Description(
    name="evq",
    family="evq",
    methods={"evq": {}},
    label=lambda settings: ["EVQ", *([] if settings.get("mix") is None else [f"mix {settings['mix']:g}"])],
    counts=("n_steps", "buffer_size", "learning_starts"),
    words=("ent_coef",),
    layers=("critic_arch",),
    search=_search,
)
