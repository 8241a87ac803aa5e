"""Each algorithm has a folder here."""

from sb3_ev.algorithms.common.base import Algorithm
from sb3_ev.algorithms.evac import EVAC
from sb3_ev.algorithms.evpg import EVPG, Reinforce
from sb3_ev.algorithms.evq import EVQ

#: By their names in RL Zoo and in studies.
ALGORITHMS: dict[str, type[Algorithm]] = {each._description.name: each for each in (Reinforce, EVPG, EVAC, EVQ)}
