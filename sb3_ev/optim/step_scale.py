"""This module keeps a natural step linear in the rewards, where a few batches hold much larger ones than the rest.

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
#: The size of a rare reward's advantages keeps this share at each update.
_RARE_MEMORY = 0.995
#: A batch with that reward gets up to so many budgets.
_RARE_BUDGETS = 4.0
#: The first time, it holds for this share of the planned steps. One that never comes again must not end learning.
_FIRST_WAIT = 0.15


@dataclass
class StepScale(Numbers):
    """This is the size that a batch's advantages are measured against.

    :ivar spreads: the std of the rewards in each recent batch in which they differed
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

    def budget_share(self, rewards: np.ndarray, std: float, planned_steps: float, memory: float) -> float:
        """Take in a batch's rewards and its advantages' std, and return what its KL budget is multiplied by.

        :param planned_steps: how long the model is known to learn in all
        :param memory: what the usual size keeps
        """
        spread = float(rewards.std()) if np.ptp(rewards) else 0.0
        if spread:  # Batches of equal rewards have no vote, so a sparse task's prize is not rare beside them.
            self.spreads = [*self.spreads, spread][-_N_SPREADS:]
        usual = sorted(self.spreads)[len(self.spreads) // 4] if self.spreads else 0.0
        self._fade(len(rewards), usual)
        # While a rare reward holds, much smaller ones say nothing about it.
        self.was_rare = spread > _RARE * usual and (not self.rare_std or spread > self.rare_spread / _RARE)
        if self.was_rare:
            is_first = not self.rare_spread / _RARE < spread < self.rare_spread * _RARE
            self.steps_to_wait = _FIRST_WAIT * planned_steps if is_first else None
            self.rare_spread = spread
            # Siblings that all meet a rare loss have no advantage from it, so the rewards' own spread counts too.
            self.rare_std = max(self.rare_std, std, spread)
            return _RARE_BUDGETS * min((std / spread) ** 2, 1)
        if not std:
            return 0.0
        self.usual_std = memory * (self.usual_std or std) + (1 - memory) * std
        return (std / max(std, self.usual_std, self.rare_std)) ** 2

    def _fade(self, n_steps: int, usual: float) -> None:
        self.rare_std *= _RARE_MEMORY
        if self.steps_to_wait is not None:
            self.steps_to_wait -= n_steps
        has_waited = self.steps_to_wait is not None and self.steps_to_wait < 0
        if has_waited or self.rare_spread <= _RARE * usual:
            self.rare_std = 0.0
