"""These 95% intervals hold with as few as three seeds, where a bootstrap's is just their range."""

from collections.abc import Callable, Iterable, Sequence
from typing import SupportsFloat

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_TAIL = 0.025
#: Beyond so many runs, the jackknife leaves out groups of them.
_MOST_GROUPS = 100
#: This is a statistic and its interval's ends, each with the statistic's shape.
Interval = tuple[np.ndarray, np.ndarray, np.ndarray]


def with_ends(name: str, interval: Iterable[SupportsFloat]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, interval), strict=True))


def of_mean(values: ArrayLike) -> Interval:
    """Return Student's interval for the mean over the first axis. One value gives no interval."""
    return jackknife([values], lambda samples, axis: samples[0].mean(axis))


def jackknife(strata: Sequence[ArrayLike], statistic: Callable[[list[np.ndarray], int], np.ndarray]) -> Interval:
    """Return a statistic of several samples, with Student's interval around it.

    The variance comes from leaving out each run in turn, and the degrees of freedom are Welch's.

    :param statistic: takes the samples and the axis of their runs, which is the first
    """
    samples = [np.asarray(stratum, dtype=float) for stratum in strata]
    middle = statistic(samples, 0)
    if min(map(len, samples)) < 2:
        return middle, middle * np.nan, middle * np.nan
    variances = []
    freedoms = []
    with np.errstate(invalid="ignore", divide="ignore"):
        for place, sample in enumerate(samples):
            groups = np.array_split(np.arange(len(sample)), min(len(sample), _MOST_GROUPS))
            others = ([*samples[:place], np.delete(sample, group, 0), *samples[place + 1 :]] for group in groups)
            freedoms.append(len(groups) - 1)
            variances.append(freedoms[-1] * np.var([statistic(each, 0) - middle for each in others], axis=0))
        total = np.sum(variances, axis=0)
        freedom = 1 / sum((part / total) ** 2 / count for part, count in zip(variances, freedoms, strict=True))
        margin = np.where(total == 0, 0, stats.t.isf(_TAIL, freedom) * np.sqrt(total))
    return middle, middle - margin, middle + margin


def of_median(values: ArrayLike) -> Interval:
    """Return the interval for the median of positive numbers over the first axis. They may be 0 or infinite."""
    ordered = np.sort(np.asarray(values, dtype=float), axis=0)
    middle = np.median(ordered, axis=0)
    if len(ordered) < 2:
        return middle, middle * np.nan, middle * np.nan
    # From six values on, two of them enclose the median of any distribution often enough.
    rank = int(stats.binom.ppf(_TAIL, len(ordered), 0.5))
    if rank:
        return middle, ordered[rank - 1], ordered[-rank]
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        _, low, high = np.exp(of_mean(np.log(ordered)))
    is_constant = ordered[0] == ordered[-1]
    low = np.where(is_constant, middle, np.nan_to_num(low, nan=0))
    high = np.where(is_constant, middle, np.nan_to_num(high, nan=np.inf, posinf=np.inf))
    return middle, low, high


def of_chance(chance: np.ndarray, counts: Sequence[int]) -> Interval:
    """Return Wilson's interval for a mean of shares, each of so many runs. It stays wide when all runs agree."""
    if min(counts) < 2:
        return chance, chance * np.nan, chance * np.nan
    weight = stats.norm.isf(_TAIL) ** 2 * np.mean(1 / np.array(counts)) / len(counts)
    centre = (chance + weight / 2) / (1 + weight)
    margin = np.sqrt(weight * chance * (1 - chance) + weight**2 / 4) / (1 + weight)
    return chance, (centre - margin).clip(0, chance), (centre + margin).clip(chance, 1)
