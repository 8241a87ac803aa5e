"""Generalized advantage estimation (Schulman and others, 2016) over segments of episodes."""

import numpy as np

from sb3_ev.rollout.storage.returns import discounted_sums, terms_behind
from sb3_ev.rollout.storage.segments import Segments

#: Advantages that differ by less than this share of the values differ only by the net's rounding.
_ROUNDING = 1e-6


def next_values(segments: Segments, values: np.ndarray) -> np.ndarray:
    """From a value for each row, the value of the state that each step led to."""
    return values.take(segments.step_rows + 1, mode="clip") * segments.continues


def gae(segments: Segments, values: np.ndarray, gamma: float, gae_lambda: float) -> np.ndarray:
    """A_t = sum over u >= t of (gamma lambda)^(u - t) (R_u + gamma V(S_(u+1)) - V(S_u)), within each segment.

    ``values`` is (rows,), and the result (steps,).
    """
    errors = segments.rewards + gamma * next_values(segments, values) - values[segments.step_rows]
    return discounted_sums(errors, segments.lengths, gamma * gae_lambda)


def nearer_credit(advantages: np.ndarray, lengths: np.ndarray, decay: float) -> np.ndarray:
    """Return GAE's advantages at half their lambda. One rare reward would otherwise blame the actions before it."""
    return discounted_sums(terms_behind(advantages, lengths, decay), lengths, decay / 2)


def standardized(advantages: np.ndarray, values: np.ndarray | float = 0.0) -> np.ndarray:
    """Return them with a mean of zero and a size of one, or all zero if they do not differ."""
    centred = advantages - advantages.mean()
    std = centred.std()
    if std <= _ROUNDING * max(np.abs(values).mean(), np.abs(advantages).mean()):
        return np.zeros(len(advantages))
    return centred / std
