"""The steps of EVAC's latest batches fit the value net and anchor the policy, and add nothing to its gradient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sb3_ev.policies.episodes import entries
from sb3_ev.rollout.storage.segments import Segments

#: They are kept up to so many steps, or two batches, and up to so many observed numbers.
_MOST_STEPS = 2**16
_MOST_ENTRIES = 2**24
#: They are drawn in segments of this length.
REPLAYED_LENGTH = 32
#: A longer episode is not waited for, or a task that never ends would keep its oldest steps.
_LONGEST_EPISODE = 2000


@dataclass(frozen=True)
class RecentSteps:
    """The recent steps reach back past the latest episodes' ends, since a batch may show one moment of them all.

    :ivar segments: newest first
    :ivar gaps: the steps before the latest batch in which an episode ended, back to the one before, and those since
    """

    segments: Segments | None = None
    gaps: tuple[int, int] = (0, 0)

    def rule_out(self, values: np.ndarray, gamma: float) -> bool:
        """Say whether values are twice what these rewards could add up to. Bootstrapping would long keep them so."""
        largest = np.abs(self.segments.rewards).max() if self.segments else 0
        return bool(0 < 2 * largest < (1 - gamma) * np.abs(values).max())

    def after(self, least: int, batch: Segments, has_ends: bool, n_envs: int) -> "RecentSteps":
        """Add a batch, or a random part of it if all would not fit. They stand for at least ``least`` steps."""
        n_steps = len(batch.rewards)
        width = sum(entry[0].numel() for entry in entries(batch.rows.observations))
        since = min(self.gaps[1] + n_steps, _LONGEST_EPISODE * n_envs)
        later = replace(self, gaps=(since, 0) if has_ends else (self.gaps[0], since))
        span = max(least, max(later.gaps) + 2 * n_steps)
        room = max(min(span, max(_MOST_STEPS, least, 2 * n_steps), _MOST_ENTRIES // width), 1)
        if room < span:
            batch = batch.sample(math.ceil(n_steps * room / span), REPLAYED_LENGTH)
        return replace(later, segments=Segments.join([batch, self.segments] if self.segments else [batch]).head(room))
