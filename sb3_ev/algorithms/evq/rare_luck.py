"""A Q net learns a rare reward that a state leads to, but only memorizes one that comes by luck.

Its slope is then noise, so the policy follows the score-function estimator, with steps that are linear in the rewards.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from sb3_ev.optim.step_scale import StepScale

#: Q averages a reward well enough unless it spreads its batch's rewards so many times wider than usual.
_EXTREME = 100
#: It was not foreseen if Q missed it by this share of its size.
_UNFORESEEN = 0.7


@dataclass
class RareLuck(StepScale):
    """Luck holds once such a reward has come a second time, and Q has still not foreseen it.

    :ivar share: what the latest batch's KL budget is then multiplied by
    """

    is_luck: bool = False
    share: float = 1.0

    @property
    def holds(self) -> bool:
        return self.is_luck and self.rare_std > 0

    def add(self, rewards: np.ndarray, planned_steps: float, errors: Callable[[], np.ndarray]) -> None:
        """Take in a batch's rewards.

        :param errors: gives Q's error at each step, as a share of the largest reward
        """
        self.share = self.budget_share(rewards, float(rewards.std()), planned_steps, memory=0)
        if self.was_rare:
            recurs = self.steps_to_wait is None and self.rare_spread > _EXTREME * np.median(self.spreads)
            self.is_luck = bool(recurs and abs(errors()[np.abs(rewards).argmax()]) > _UNFORESEEN)
