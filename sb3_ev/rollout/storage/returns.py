"""Sums that run backwards through an episode."""

from collections.abc import Sequence

import numpy as np


def discounted_sums(terms: np.ndarray, lengths: Sequence[int] | np.ndarray, discount: float) -> np.ndarray:
    """x_t = terms_t + discount * x_(t+1), within each episode."""
    sums = np.array(terms, dtype=float)
    links = np.full(len(terms), float(discount))
    links[np.cumsum(lengths, dtype=int) - 1] = 0
    # Each round doubles the steps that a sum covers, so no loop goes over the steps themselves.
    reach = 1
    longest = np.max(lengths, initial=0)
    while reach < longest:
        sums[:-reach] += links[:-reach] * sums[reach:]
        links[:-reach] = links[:-reach] * links[reach:]
        reach *= 2
    return sums


def follow_edits(
    sums: np.ndarray, reward_edits: np.ndarray, lengths: Sequence[int] | np.ndarray, discount: float
) -> np.ndarray:
    """Returns or advantages after a callback's edits of the rewards. Edits of the sums themselves are kept."""
    return sums + discounted_sums(reward_edits, lengths, discount) if reward_edits.any() else sums


def terms_behind(sums: np.ndarray, lengths: Sequence[int] | np.ndarray, discount: float) -> np.ndarray:
    """The inverse of ``discounted_sums``."""
    later = np.roll(sums, -1)
    later[np.cumsum(lengths) - 1] = 0
    return sums - discount * later
