"""Sums that run backwards through an episode."""

from collections.abc import Sequence

import numpy as np


def discounted_sums(terms: np.ndarray, lengths: Sequence[int] | np.ndarray, discount: float) -> np.ndarray:
    """x_t = terms_t + discount * x_(t+1), within each episode."""
    sums, links = np.array(terms, dtype=float), np.full(len(terms), float(discount))
    links[np.cumsum(lengths, dtype=int) - 1] = 0
    # Each round doubles the steps that a sum covers, so no loop goes over the steps themselves.
    reach, longest = 1, np.max(lengths, initial=0)
    while reach < longest:
        sums[:-reach] += links[:-reach] * sums[reach:]
        links[:-reach] = links[:-reach] * links[reach:]
        reach *= 2
    return sums
