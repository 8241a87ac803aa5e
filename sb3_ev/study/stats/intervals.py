"""Bootstrap intervals: over the seeds of one task, and over seeds within each of several."""

import warnings
from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import stats

_RESAMPLES = 2000
#: A figure's band has many points, and no digits to read off.
BAND_RESAMPLES = 500
#: A statistic and its interval's ends, each with the statistic's shape.
Interval = tuple[np.ndarray, np.ndarray, np.ndarray]
Statistic = Callable[..., np.ndarray]


def bootstrap(values: ArrayLike, statistic: Statistic = np.mean, n_resamples: int = _RESAMPLES) -> Interval:
    """A statistic over the first axis, with its 95% percentile interval. One value gives no interval."""
    return stratified([values], lambda samples, axis: statistic(samples[0], axis=axis), n_resamples)


def stratified(
    strata: Sequence[ArrayLike], statistic: Callable[[list[np.ndarray], int], np.ndarray], n_resamples: int = _RESAMPLES
) -> Interval:
    """A statistic of several samples, with its interval when each is resampled by itself along its first axis.

    :param statistic: takes the samples and the axis of their runs. Any axis before that one counts resamples.
    """
    samples = [np.asarray(stratum, dtype=float) for stratum in strata]
    middle = statistic(samples, 0)
    if min(map(len, samples)) < 2:
        return middle, middle * np.nan, middle * np.nan

    def of_picks(*picks: np.ndarray, axis: int) -> np.ndarray:
        drawn = [sample[rows] for sample, rows in zip(samples, picks, strict=True)]
        return np.moveaxis(statistic(drawn, 1), 0, -1)

    rows = [np.arange(len(sample)) for sample in samples]
    with warnings.catch_warnings(), np.errstate(invalid="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)  # Runs that all end alike are no cause for alarm.
        result = stats.bootstrap(
            rows, of_picks, n_resamples=n_resamples, batch=250, method="percentile", rng=np.random.default_rng(0)
        )
    # SciPy's own ends interpolate, which makes NaN of the infinite times of runs that missed the goal.
    low, high = np.percentile(result.bootstrap_distribution, [2.5, 97.5], axis=-1, method="nearest")
    return middle, low, high
