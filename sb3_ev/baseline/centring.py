"""The part of the baseline that needs no network: the other episodes' mean return at each step."""

from dataclasses import dataclass

import numpy as np
import torch

#: An earlier batch's weight is multiplied by this at each update.
_MEMORY = 0.8
#: This stands for sigma until returns have differed, so that the first signal beats the net's noise.
_INITIAL_STD = 0.1
_FORGOTTEN_WEIGHT = 1e-12
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Targets:
    """A batch's returns, ready for the net: the advantage is ``residuals - net_scale * net``.

    Both are measured in ``unit``, so ``unit`` times an advantage is in the rewards' own scale.

    :ivar shares: multiplies each step's part in the policy's update, if the batch had to find its own unit
    """

    residuals: np.ndarray
    std: float = 1.0
    unit: float = 1.0
    shares: np.ndarray | None = None

    @property
    def net_scale(self) -> float | np.ndarray:
        """What the net's output is multiplied by. Times an episode's share, it is ``std`` again."""
        return self.std if self.shares is None else self.std / np.where(self.shares > 0, self.shares, 1)


class Centring:
    """Running statistics for the baseline ``mu_t + sigma * net(S_t)``."""

    def __init__(self) -> None:
        self.sums: np.ndarray = np.zeros(0)
        self.weights: np.ndarray = np.zeros(0)
        self.mean_square = 0.0
        self.mean_square_weight = 0.0
        #: The size of the first nonzero returns. Being fixed from then on, it only scales the step size.
        self.unit = 0.0

    def targets(self, returns: np.ndarray, times: np.ndarray, groups: np.ndarray | None = None) -> Targets:
        """Centre a batch. ``times`` gives each step's index within its episode. Changes no statistic.

        Nothing that an episode's own group did enters its mean or its scale.

        :param groups: each step's group, or None if no episodes share a start
        """
        own_sum, own_weight = (returns, 1.0) if groups is None else sums_by_step(returns, times, groups)
        others_sum = np.bincount(times, returns)[times] - own_sum
        others_weight = np.bincount(times)[times].astype(float) - own_weight
        remembered = times < len(self.sums)
        others_sum[remembered] += self.sums[times[remembered]]
        others_weight[remembered] += self.weights[times[remembered]]
        means = np.divide(others_sum, others_weight, out=np.zeros(len(times)), where=others_weight > 0)
        unit = self.unit or _size(returns) or 1.0
        std = (self.mean_square / self.mean_square_weight) ** 0.5 if self.mean_square_weight else _INITIAL_STD
        groups = np.cumsum(times == 0) - 1 if groups is None else groups
        # A lone group has no others to take a unit from, and would teach nothing without one.
        shares = None if self.unit or not groups.any() else _shares(returns / unit, groups)
        return Targets((returns - means) / unit, std, unit, shares)

    def update(self, returns: np.ndarray, times: np.ndarray, targets: Targets) -> None:
        """Remember a batch, after it has been used."""
        self.unit = self.unit or _size(returns)
        size = _size(targets.residuals)
        if self.mean_square_weight or size > _ROUNDING:
            self.mean_square = _MEMORY * self.mean_square + size**2
            self.mean_square_weight = _MEMORY * self.mean_square_weight + 1
        known = len(self.sums)
        sums = np.bincount(times, returns, minlength=known).astype(float)
        weights = np.bincount(times, minlength=known).astype(float)
        sums[:known] += self.sums
        weights[:known] += self.weights
        # Weights fall with the step index, so this drops a tail that no recent episode reached.
        kept = weights > _FORGOTTEN_WEIGHT
        self.sums = _MEMORY * sums[kept]
        self.weights = _MEMORY * weights[kept]

    def state_dict(self) -> dict[str, torch.Tensor]:
        return {name: torch.tensor(value, dtype=torch.float64) for name, value in vars(self).items()}

    def load_state_dict(self, state: dict[str, torch.Tensor], strict: bool = True) -> None:
        for name in vars(self).keys() if strict else vars(self).keys() & state.keys():
            tensor = state[name].cpu()
            setattr(self, name, tensor.numpy().copy() if tensor.dim() else tensor.item())


def _size(numbers: np.ndarray) -> float:
    return float(np.sqrt(np.square(numbers).mean()))


def sums_by_step(numbers: np.ndarray, times: np.ndarray, groups: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each step, the sum and the count over its group's episodes at the same step, its own included."""
    cells = step_cells(times, groups)
    return np.bincount(cells, numbers)[cells], np.bincount(cells)[cells]


def step_cells(times: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """A number that steps share if they have the same group and the same index in their episodes."""
    return np.unique(groups * (times.max() + 1) + times, return_inverse=True)[1]


def _shares(returns: np.ndarray, groups: np.ndarray) -> np.ndarray:
    """One over the size of the other groups' returns, or zero if they have none.

    Dividing by a size that includes an episode's own returns would shrink a rare large prize, and so bias the step.
    """
    squares = np.bincount(groups, np.square(returns))
    counts = np.bincount(groups)
    others = squares.sum() - squares
    shares = np.divide(counts.sum() - counts, others, out=np.zeros(len(counts)), where=others > _ROUNDING)
    return np.sqrt(shares)[groups]
