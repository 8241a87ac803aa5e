"""The running variance, and the interval of a ratio."""

import math

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from sb3_ev.variance.statistics import RunningVariance, ratio_of_means


@given(sizes=st.lists(st.integers(1, 5), min_size=2, max_size=5), offset=st.floats(-1e6, 1e6), skips=st.integers(0, 4))
def test_the_terms_average_to_the_sample_variance(sizes, offset, skips):
    parameters, running = [torch.zeros(2), torch.zeros(3)], RunningVariance()
    rows = offset + torch.randn(sum(sizes), 5, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    for index, batch in enumerate(rows.split(sizes)):
        if index == skips:  # A branch that this batch did not take.
            batch[:, 2:] = 0
            running.add(parameters[:1], batch[:, :2], unit=2)
        else:
            running.add(parameters, batch, unit=2)
    assert len(running.terms) == len(rows) - 1
    assert running.terms.mean() == pytest.approx(4 * rows.var(0).sum().item(), 1e-8)


@pytest.mark.parametrize("paired", [True, False])
def test_many_terms_give_the_normal_interval(paired):
    # Exponential terms have a relative variance of 1. These two share half of it.
    shared, first, second = np.random.default_rng(0).gamma(0.5, size=(3, 1500))
    ratio, low, high = ratio_of_means(3 * (shared + first), shared + second, paired)
    assert ratio == pytest.approx(3, 0.1)
    assert math.log(high / low) / 2 == pytest.approx(1.96 * math.sqrt((1 if paired else 2) / 1500), 0.1)


def test_a_few_terms_or_one_lucky_episode_allow_any_ratio():
    assert ratio_of_means(np.ones(2), np.full(2, 2.0)) == (0.5, 0, math.inf)
    assert ratio_of_means(np.ones(20), 40 * np.eye(20)[0]) == (0.5, 0, math.inf)
