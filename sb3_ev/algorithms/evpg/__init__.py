"""EVPG and Reinforce have batches of whole episodes, and an unbiased gradient."""

from sb3_ev.algorithms.evpg.evpg import EVPG
from sb3_ev.algorithms.evpg.reinforce import Reinforce

__all__ = ["EVPG", "Reinforce"]
