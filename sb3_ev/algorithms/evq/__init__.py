"""EVQ has a state-action baseline, fitted on replayed steps, inside the natural step."""

from sb3_ev.algorithms.evq.evq import EVQ

__all__ = ["EVQ"]
