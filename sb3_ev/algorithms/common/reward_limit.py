"""Keeping one freak reward, such as a simulator's glitch, out of what a value net learns."""

import math
from collections.abc import Sequence

import numpy as np


def reward_limit(rewards: np.ndarray, records: Sequence[float], multiple: float) -> tuple[float, list[float]]:
    """The most that a reward of this batch counts as, and the records from now on.

    A size is usual if two batches have had it, or a tenth of this one. So a prize that comes again counts in full.

    :param records: the largest reward in each of the two batches that have had the largest
    :param multiple: of the usual size. 0 sets no limit.
    """
    sizes = np.abs(rewards)
    records = sorted([*records, float(sizes.max())])[-2:]
    usual = max(records[0] if len(records) == 2 else 0.0, float(np.quantile(sizes, 0.9, method="lower")))
    return multiple * usual or math.inf, records
