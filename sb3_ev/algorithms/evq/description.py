"""This module tells RL Zoo and studies how to treat EVQ."""

from sb3_ev.algorithms.common.description import Description

DESCRIPTION = Description(
    name="evq",
    family="evq",
    methods={"evq": {}},
    label=lambda settings: ["EVQ", *([] if settings.get("mix") is None else [f"mix {settings['mix']:g}"])],
    counts=("n_steps", "buffer_size", "learning_starts"),
    words=("ent_coef",),
    layers=("critic_arch",),
)
