"""How RL Zoo and studies are to treat EVAC."""

from sb3_ev.algorithms.common.description import Description

DESCRIPTION = Description("evac")
