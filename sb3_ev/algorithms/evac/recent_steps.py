"""The steps of EVAC's latest batches. They fit the value net and anchor the policy, and add nothing to its gradient."""

import math
from dataclasses import dataclass, replace

import numpy as np

from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.policies.episodes import entries
from sb3_ev.rollout.storage.segments import Segments

#: They are kept up to so many steps, or two batches, and up to so many observed numbers.
_MOST_STEPS, _MOST_ENTRIES = 2**16, 2**24
#: A longer episode is not waited for, or a task that never ends would keep its oldest steps.
_LONGEST_EPISODE = 2000


@dataclass(frozen=True)
class RecentSteps:
    """They reach back past the latest episodes' ends. Many environments that start together show one moment per batch.

    :ivar segments: newest first
    :ivar gaps: the steps before the latest batch in which an episode ended, back to the one before, and those since
    """

    segments: Segments | None = None
    gaps: tuple[int, int] = (0, 0)

    def span(self, recipe: EVACRecipe, n_steps: int) -> int:
        """How many played steps they should stand for."""
        return max(recipe.replay_steps, max(self.gaps) + 2 * n_steps)

    def rule_out(self, values: np.ndarray, gamma: float) -> bool:
        """Whether values are twice what these rewards could add up to. Bootstrapping would keep them there for long."""
        largest = np.abs(self.segments.rewards).max() if self.segments else 0
        return bool(0 < 2 * largest < (1 - gamma) * np.abs(values).max())

    def after(self, recipe: EVACRecipe, batch: Segments, has_ends: bool, n_envs: int) -> "RecentSteps":
        """With one more batch, or a random part of it if all that they span would not fit."""
        n_steps, width = len(batch.rewards), sum(entry[0].numel() for entry in entries(batch.rows.observations))
        since = min(self.gaps[1] + n_steps, _LONGEST_EPISODE * n_envs)
        later = replace(self, gaps=(since, 0) if has_ends else (self.gaps[0], since))
        span = later.span(recipe, n_steps)
        room = max(min(span, max(_MOST_STEPS, recipe.replay_steps, 2 * n_steps), _MOST_ENTRIES // width), 1)
        if room < span:
            batch = batch.sample(math.ceil(n_steps * room / span), recipe.replayed_length)
        return replace(later, segments=Segments.join([batch, self.segments] if self.segments else [batch]).head(room))
