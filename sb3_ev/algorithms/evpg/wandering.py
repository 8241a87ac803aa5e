"""Where every episode earns the least that any has, the gradient is zero. The policy then seeks new states."""

import math
from dataclasses import dataclass

import numpy as np

from sb3_ev.support.state import Numbers

#: Once something has paid more, the policy waits so many batches for that to happen again.
_PATIENCE = 3


@dataclass
class Wandering(Numbers):
    """A steady positive return is how a solved task looks, and so is a steady zero that follows penalties.

    :ivar n_stuck: the latest batches in a row that have earned only the worst return
    """

    worst: float = math.inf
    n_stuck: int = _PATIENCE

    def is_due(self, returns: np.ndarray) -> bool:
        """Take in the return of each episode of a batch, and say whether to wander."""
        self.worst = min(self.worst, float(returns.min()))
        is_stuck = len(returns) > 1 and returns.max() == self.worst <= 0
        self.n_stuck = self.n_stuck + 1 if is_stuck else 0
        return self.n_stuck > _PATIENCE
