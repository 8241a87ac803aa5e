"""The group baseline: the part that comes from siblings, which are episodes with the same start."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from sb3_ev.baseline.centring import step_cells

_N_BANDS = 64
#: An earlier batch's weight in the regression is multiplied by this at each update.
_MEMORY = 0.95


class GroupBaseline:
    """The group baseline subtracts from each advantage a multiple of its siblings' mean at the same step.

    Siblings drift apart, so the multiple is regressed on earlier batches for each band of steps: the first,
    the next two, the next four and so on. It is 1 until a band has been seen.
    """

    def __init__(self) -> None:
        self.products: np.ndarray = np.zeros(_N_BANDS)
        self.squares: np.ndarray = np.zeros(_N_BANDS)

    def subtraction(self, times: np.ndarray, groups: np.ndarray) -> Callable[[Tensor], Tensor]:
        """Return the differentiable map from a batch's advantages to what is left of them.

        :param groups: each step's group
        """
        slopes = np.divide(self.products, self.squares, out=np.ones(_N_BANDS), where=self.squares > 0)
        weights = torch.as_tensor(slopes.clip(0, 1)[_bands(times)])
        cells = torch.as_tensor(step_cells(times, groups))
        return lambda advantages: advantages - weights.to(advantages) * _means(advantages, cells)

    def update(self, advantages: Tensor, times: np.ndarray, groups: np.ndarray, memory: float = _MEMORY) -> None:
        """Remember a batch's advantages, as they were before the subtraction."""
        own = advantages.detach().cpu().double()
        means = _means(own, torch.as_tensor(step_cells(times, groups))).numpy()
        bands = _bands(times)
        self.products = memory * self.products + np.bincount(bands, own.numpy() * means, _N_BANDS)
        self.squares = memory * self.squares + np.bincount(bands, means * means, _N_BANDS)

    def state_dict(self) -> dict[str, Tensor]:
        return {name: torch.tensor(sums) for name, sums in vars(self).items()}

    def load_state_dict(self, state: dict[str, Tensor], strict: bool = True) -> None:
        self.products, self.squares = (state[name].cpu().numpy().copy() for name in ("products", "squares"))


def _bands(times: np.ndarray) -> np.ndarray:
    return np.frexp(times + 1)[1] - 1


def _means(advantages: Tensor, cells: Tensor) -> Tensor:
    """Return each step's mean over the siblings that got as far, or zero if none did."""
    cells = cells.to(advantages.device)
    counts = torch.bincount(cells)
    sums = advantages.new_zeros(len(counts)).index_add(0, cells, advantages)
    return (sums[cells] - advantages) / (counts[cells] - 1).clamp(min=1)
