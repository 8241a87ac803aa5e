"""How RL Zoo and studies are to treat EVPG."""

from sb3_ev.algorithms.common.description import Description

EVPG_DESCRIPTION = Description("evpg")
REINFORCE_DESCRIPTION = Description("reinforce")
