"""Running statistics, against NumPy's on the readings that should count."""

import numpy as np
import pytest
import torch

from sb3_ev.policies.statistics import FeatureStatistics


def batches(n_batches=6):
    return np.random.default_rng(0).uniform(-1, 1, (n_batches, 200, 2))


def statistics_of(readings):
    statistics = FeatureStatistics(readings.shape[2])
    for batch in readings:
        statistics.update(torch.tensor(batch))
    return statistics


def test_a_drift_a_jump_and_a_rare_bit_count_in_full():
    readings = np.dstack([batches().cumsum(0), batches()])
    readings[3:, :, 2] *= 1000
    readings[..., 3] = 0
    readings[[1, 4], 7, 3] = 1
    statistics = statistics_of(readings)
    found = [statistics.mean, statistics.variance, statistics.low, statistics.high]
    expected = [measure(readings, (0, 1)) for measure in (np.mean, np.var, np.min, np.max)]
    np.testing.assert_allclose(torch.stack(found), expected)


@pytest.mark.parametrize("value", [9999, -9999, 50, 1e30])
@pytest.mark.parametrize("where", [(0, 0), (3, 9), (slice(None), 5), (0, slice(4))])
def test_odd_readings_do_not_change_a_features_unit(where, value):
    readings = batches()
    expected = statistics_of(readings)
    readings[(*where, 0)] = value
    found = statistics_of(readings)
    np.testing.assert_allclose(found.inverse_units(0.2), expected.inverse_units(0.2), rtol=0.02)
    np.testing.assert_allclose(found.mean, expected.mean, atol=0.02)


def test_an_odd_reading_of_a_feature_that_varies_only_later_is_forgotten():
    readings = batches()
    readings[:2, :, 0] = 0
    readings[0, 3, 0] = 9999
    assert statistics_of(readings).inverse_units(0.2).tolist() == pytest.approx([3**0.5] * 2, rel=0.05)
