"""The part of the baseline that needs no network: the other episodes' mean return at each step."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

#: What an earlier batch's weight is multiplied by at each update.
MEMORY = 0.8
#: Sigma until returns have differed. Well under one, so that the first real signal outweighs the net's noise.
_INITIAL_SPREAD = 0.1
_FORGOTTEN_WEIGHT = 1e-12
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Targets:
    """A batch's returns, ready for the net: the advantage is ``residuals - spread * net``.

    Both are measured in ``unit``, so ``unit`` times an advantage is in the rewards' own scale.
    """

    residuals: np.ndarray
    spread: float = 1.0
    unit: float = 1.0


class Centring:
    """Running statistics for the baseline ``mu_t + sigma * net(S_t)``."""

    def __init__(self) -> None:
        self.sums: np.ndarray = np.zeros(0)
        self.weights: np.ndarray = np.zeros(0)
        self.mean_square = 0.0
        self.mean_square_weight = 0.0
        #: The size of the first nonzero returns. Being fixed from then on, it only scales the step size.
        self.unit = 0.0

    def targets(self, returns: np.ndarray, times: np.ndarray) -> Targets:
        """Centre a batch. ``times`` gives each step's index within its episode. Changes no statistic."""
        others_sum = np.bincount(times, returns)[times] - returns
        others_weight = np.bincount(times)[times] - 1.0
        remembered = times < len(self.sums)
        others_sum[remembered] += self.sums[times[remembered]]
        others_weight[remembered] += self.weights[times[remembered]]
        means = np.divide(others_sum, others_weight, out=np.zeros(len(times)), where=others_weight > 0)
        unit = self.unit or _size(returns) or 1.0
        spread = (self.mean_square / self.mean_square_weight) ** 0.5 if self.mean_square_weight else _INITIAL_SPREAD
        return Targets((returns - means) / unit, spread, unit)

    def update(self, returns: np.ndarray, times: np.ndarray, targets: Targets) -> None:
        """Remember a batch, after it has been used."""
        self.unit = self.unit or _size(returns)
        size = _size(targets.residuals)
        if self.mean_square_weight or size > _ROUNDING:
            self.mean_square = MEMORY * self.mean_square + size**2
            self.mean_square_weight = MEMORY * self.mean_square_weight + 1
        known = len(self.sums)
        sums = np.bincount(times, returns, minlength=known).astype(float)
        weights = np.bincount(times, minlength=known).astype(float)
        sums[:known] += self.sums
        weights[:known] += self.weights
        # Weights fall with the step index, so this drops a tail that no recent episode reached.
        kept = weights > _FORGOTTEN_WEIGHT
        self.sums, self.weights = MEMORY * sums[kept], MEMORY * weights[kept]

    def state_dict(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in vars(self).items()}

    def load_state_dict(self, state: dict[str, Any], strict: bool = True) -> None:
        for name in vars(self).keys() if strict else vars(self).keys() & state.keys():
            tensor = state[name].cpu()
            setattr(self, name, tensor.numpy().copy() if tensor.dim() else tensor.item())


def _size(numbers: np.ndarray) -> float:
    return float(np.sqrt(np.square(numbers).mean()))
