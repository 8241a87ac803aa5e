"""This module sums up the variance of gradients that come a few at a time, and compares two such variances."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sb3_ev.baseline.variances import reduction_ratio

_RESAMPLES = 2000
#: Resamples are drawn in blocks of so many terms, to bound the memory.
_BLOCK_TERMS = 2**20
_FEWEST_TERMS = 4
_ROUNDING = 1e-12

#: These name the controls' rows in a comparison of baselines.
NONE = "none"
CENTRING = "centring"
LEAST_SQUARES = "a2c"
WEIGHTED = "a2c-weighted"
SHARED_STARTS = "shared-starts"
CONTROLS = (NONE, CENTRING, LEAST_SQUARES, WEIGHTED, SHARED_STARTS)


class RunningVariance:
    """This class applies Welford's update in double precision, and so keeps the mean and no row.

    Row k adds the term (k - 1) / k |g_k - mean of the rows before it|^2. These are the squares of Helmert's
    uncorrelated contrasts: each has the variance as its expectation, and their mean is the sample variance.
    """

    def __init__(self) -> None:
        self._count = 0
        self._means: dict[Tensor, Tensor] = {}
        self._terms: list[np.ndarray] = []

    def add(self, parameters: Sequence[Tensor], gradients: Tensor, unit: float = 1.0) -> None:
        blocks = (gradients.cpu().double() * unit).split([parameter.numel() for parameter in parameters], 1)
        by_parameter = dict(zip(parameters, blocks, strict=True))
        counts = torch.arange(1, len(gradients) + 1, dtype=torch.float64) + self._count
        squares = torch.zeros_like(counts)
        # A network with branches may leave a parameter out of one batch's graph: its gradient there is zero.
        for parameter in dict.fromkeys([*self._means, *parameters]):
            block = by_parameter.get(parameter)
            if block is None:
                block = counts.new_zeros(len(gradients), parameter.numel())
            # Measured from the mean so far, or from the first row, equal rows give exactly zero.
            mean = self._means.setdefault(parameter, block[0] * (self._count == 0))
            shifts = block.sub_(mean).cumsum(0).div_(counts[:, None])
            block[1:] -= shifts[:-1]
            squares += block.square_().sum(1)
            mean += shifts[-1]
        self._terms.append((squares * (counts - 1) / counts).numpy())
        self._count += len(gradients)

    @property
    def terms(self) -> np.ndarray:
        return np.concatenate(self._terms)[1:]


class Ratio(NamedTuple):
    ratio: float
    low: float
    high: float


def ratio_of_means(top: np.ndarray, bottom: np.ndarray, paired: bool = True, level: float = 0.95) -> Ratio:
    """Return the ratio with a bootstrap-t interval of its logarithm, since squares' tails defeat percentiles.

    :param paired: whether term k of both comes from the same episodes
    """
    ratio = reduction_ratio(float(top.mean()), float(bottom.mean()))
    if min(len(top), len(bottom)) < _FEWEST_TERMS:
        return Ratio(ratio, 0.0, math.inf)
    if not (top.any() and bottom.any()):
        return Ratio(ratio, ratio, ratio)
    centre, error = _log_ratio(top, bottom, paired)
    if error < _ROUNDING:
        return Ratio(ratio, ratio, ratio)
    generator = np.random.default_rng(0)
    distances = []
    n_rows = min(math.ceil(_BLOCK_TERMS / len(top)), _RESAMPLES)
    with np.errstate(all="ignore"):
        for _ in range(math.ceil(_RESAMPLES / n_rows)):
            picks = generator.integers(len(top), size=(n_rows, len(top)))
            others = picks if paired else generator.integers(len(bottom), size=(n_rows, len(bottom)))
            centres, errors = _log_ratio(top[picks], bottom[others], paired)
            distances.append(np.abs(centres - centre) / errors)
        # A resample with nothing but zeros allows any ratio.
        ranked = np.nan_to_num(np.concatenate(distances), nan=np.inf, posinf=np.inf)
        factor = float(np.exp(error * np.quantile(ranked, level, method="higher")))
    return Ratio(ratio, ratio / factor, ratio * factor)


def _log_ratio(top: np.ndarray, bottom: np.ndarray, paired: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the ratio's logarithm along the last axis, with its standard error by the delta method."""
    means = top.mean(-1), bottom.mean(-1)
    first = top / means[0][..., None]
    second = bottom / means[1][..., None]
    parts = [first - second] if paired else [first, second]
    return np.log(means[0] / means[1]), np.sqrt(sum(part.var(-1, ddof=1) / part.shape[-1] for part in parts))


@dataclass(frozen=True)
class Variances:
    """Each row's variance is the mean of its terms. The rows start with the simplest baseline."""

    terms: dict[str, np.ndarray]

    def of(self, name: str) -> float:
        return float(self.terms[name].mean())

    def ratio(self, name: str, other: str, level: float = 0.95) -> Ratio:
        """Return one row's variance over another's. All rows but shared starts are paired."""
        paired = (name == SHARED_STARTS) == (other == SHARED_STARTS)
        return ratio_of_means(self.terms[name], self.terms[other], paired, level)
