"""Keeping a natural step linear in the rewards, where a few batches hold much larger ones than the rest.

A step of a fixed KL size treats all batches alike, so the many without a rare loss would outvote the few with it.
Here such a batch's advantages become the unit for later ones, whose steps are then as small as their advantages.
"""

from dataclasses import dataclass, field

import numpy as np

from sb3_ev.support.state import Numbers

#: The usual spread of a batch's rewards is the lower quartile of so many batches'.
_N_SPREADS = 12
#: A rare reward spreads them so many times wider than that. Two are alike if they differ by less than this factor.
_RARE = 10.0


class StepScaleRecipe:
    """What ``StepScale`` reads from a recipe."""

    std_memory: float
    rare_memory: float
    rare_budgets: float
    first_rare_wait: float


@dataclass
class StepScale(Numbers):
    """The size that a batch's advantages are measured against.

    :ivar spreads: the std of the rewards in each recent batch
    :ivar rare_spread: that of the batch with the latest rare reward
    :ivar rare_std: the size of that batch's advantages, as far as it has faded. It is zero while none holds.
    :ivar steps_to_wait: for a second one, if such a reward has come only once
    :ivar usual_std: the running mean of the other batches' size
    :ivar was_rare: whether the latest batch had a rare reward
    """

    spreads: list[float] = field(default_factory=list)
    rare_spread: float = 0.0
    rare_std: float = 0.0
    steps_to_wait: float | None = None
    usual_std: float = 0.0
    was_rare: bool = False

    def budget_share(self, rewards: np.ndarray, std: float, planned_steps: float, recipe: StepScaleRecipe) -> float:
        """Take in a batch's rewards and its advantages' std, and give what its KL budget is multiplied by.

        :param planned_steps: how long the model is known to learn in all
        """
        spread = float(rewards.std()) if np.ptp(rewards) else 0.0
        self.spreads = [*self.spreads, spread][-_N_SPREADS:]
        usual = sorted(self.spreads)[len(self.spreads) // 4]
        self._fade(len(rewards), usual, recipe)
        # While a rare reward holds, much smaller ones say nothing about it.
        self.was_rare = spread > _RARE * usual and (not self.rare_std or spread > self.rare_spread / _RARE)
        if self.was_rare:
            is_first = not self.rare_spread / _RARE < spread < self.rare_spread * _RARE
            # One that never comes again must not end learning.
            self.steps_to_wait = recipe.first_rare_wait * planned_steps if is_first else None
            self.rare_spread = spread
            # Siblings that all meet a rare loss have no advantage from it, so the rewards' own spread counts too.
            self.rare_std = max(self.rare_std, std, spread)
            return min((std / spread) ** 2, 1.0 if is_first else recipe.rare_budgets)
        if std:
            self.usual_std = recipe.std_memory * (self.usual_std or std) + (1 - recipe.std_memory) * std
        return (std / max(std, self.usual_std, self.rare_std)) ** 2 if std else 0.0

    def _fade(self, n_steps: int, usual: float, recipe: StepScaleRecipe) -> None:
        self.rare_std *= recipe.rare_memory
        if self.steps_to_wait is not None:
            self.steps_to_wait -= n_steps
        has_waited = self.steps_to_wait is not None and self.steps_to_wait < 0
        if has_waited or self.rare_spread <= _RARE * usual:
            self.rare_std = 0.0
