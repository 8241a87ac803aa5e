"""The intervals of a study hold their 95% on few seeds."""

import numpy as np
import pytest
from scipy import stats

from sb3_ev.study.stats import differences, scores
from sb3_ev.study.stats.intervals import jackknife, of_chance, of_mean, of_median


def test_a_mean_gets_students_interval():
    values = [3.0, 4.5, 10]
    assert of_mean(values)[1:] == pytest.approx(stats.ttest_1samp(values, 0).confidence_interval())
    assert np.isnan(of_mean([3.0])[1:]).all()


@pytest.mark.parametrize("n_seeds", [6, 10, 41])
def test_a_median_of_many_seeds_gets_the_interval_of_their_ranks(n_seeds):
    values = np.append(np.random.default_rng(0).random(n_seeds - 1), np.inf)
    assert of_median(values)[1:] == tuple(stats.quantile_test(values).confidence_interval())


def test_a_chance_gets_wilsons_interval():
    for wins in (2, 3):
        expected = stats.binomtest(wins, 3).proportion_ci(method="wilson")
        assert of_chance(np.float64(wins / 3), [3])[1:] == pytest.approx(expected)


#: Each takes a generator, and gives an interval from three seeds. Its true value is 1.
ON_THREE_SEEDS = {
    "median": lambda rng: of_median(rng.lognormal(size=3)),
    "percent": lambda rng: differences.gain_percent(rng.normal([101, 100], 5, (3, 2))),
    "spread": lambda rng: differences.spread_quotient(rng.normal(size=(3, 2, 5))),
    "iqm": lambda rng: jackknife(list(rng.normal(1, [[1], [2], [3]], (3, 3))), scores.interquartile_mean),
    "held out": lambda rng: differences.held_out_gain(rng.normal(1, 1, (3, 1)) + rng.normal(0, 4, 20)),
}


@pytest.mark.parametrize("figure", ON_THREE_SEEDS)
def test_an_interval_on_three_seeds_holds_the_truth(figure):
    """Their range would hold it 75 times in 100."""
    rng = np.random.default_rng(0)
    _, low, high = np.array([ON_THREE_SEEDS[figure](rng) for _ in range(400)]).T
    assert 0.92 <= np.mean((low < 1) & (high > 1)) < 1
