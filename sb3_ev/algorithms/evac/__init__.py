"""EVAC uses GAE, a state baseline and a natural step."""

from sb3_ev.algorithms.evac.evac import EVAC

__all__ = ["EVAC"]
