"""A net that is fitted to one freak reward, such as a simulator's glitch, is of no use for long after.

So a value net or a Q net sees a reward far beyond all others at a limit, until another like it comes.
The rewards are stored as they came, so both then count in full.
"""

import math
from dataclasses import dataclass, field

import numpy as np

from sb3_ev.support.state import Numbers

#: The limit is so many times the usual size.
_MULTIPLE = 1000


@dataclass
class RewardLimit(Numbers):
    """A size is usual once two rewards have had it.

    :ivar records: the two largest sizes so far
    """

    records: list[float] = field(default_factory=list)
    limit: float = math.inf

    def add(self, rewards: np.ndarray) -> None:
        sizes = np.abs(rewards)
        self.records = sorted([*self.records, *np.sort(sizes)[-2:].tolist()])[-2:]
        self.limit = _MULTIPLE * self.records[0] or math.inf

    def held(self, rewards: np.ndarray) -> np.ndarray:
        return rewards.clip(-self.limit, self.limit)
