"""A value step of a linear net, against least squares in closed form."""

import numpy as np
import pytest
import torch
from toys import Toy

from sb3_ev import EVAC
from sb3_ev.optim.gauss_newton import SecondLoss, ValueFit
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.segments import Segments

N = 60
rng = np.random.default_rng(0)
INPUTS = (rng.normal(size=(N, 3)) @ rng.normal(size=(3, 3)) + 2).astype(np.float32)
TARGETS, WEIGHTS = np.square(INPUTS).sum(1) + rng.normal(size=N), rng.exponential(size=N) ** 2


@pytest.fixture(autouse=True)
def unbounded_line_search(monkeypatch):
    monkeypatch.setattr("sb3_ev.optim.gauss_newton._FURTHEST", 100)
    monkeypatch.setattr("sb3_ev.optim.gauss_newton._STEP_SHARE", 1)


def fitted(n_steps, second=None, shift_values=True):
    policy = EVAC("MlpPolicy", Toy(), policy_kwargs={"net_arch": []}).policy
    function = ValueFunction(policy, list(policy.value_net.parameters()))
    sample = Segments(Episodes(torch.as_tensor(INPUTS), torch.zeros(N), [1] * N), np.zeros(N, bool), TARGETS)
    function.can_shift = shift_values
    fit = ValueFit(function, 0.9, 0.95, 1e-6, 0.1, second)
    for _ in range(n_steps):
        fit.step(sample)
    return function(sample.rows).detach().numpy()


def least_squares(weights):
    design = np.c_[INPUTS, np.ones(N)]
    return design @ np.linalg.solve(design.T @ (weights[:, None] * design), design.T @ (weights * TARGETS))


@pytest.mark.parametrize("shift_values", [True, False])
def test_one_undamped_step_is_least_squares(shift_values):
    np.testing.assert_allclose(fitted(1, shift_values=shift_values), least_squares(np.ones(N)), atol=0.01)


def test_a_step_goes_its_share_of_the_way(monkeypatch):
    monkeypatch.setattr("sb3_ev.optim.gauss_newton._STEP_SHARE", 0.25)
    found = fitted(1, shift_values=False)
    np.testing.assert_allclose(found, least_squares(np.ones(N)) / 4, atol=0.01)


@pytest.mark.parametrize("share", [0.25, 1.0])
def test_steps_on_a_weighted_criterion_end_at_weighted_least_squares(share):
    second = SecondLoss(lambda residuals: torch.as_tensor(WEIGHTS) @ residuals.square(), N, share)
    found = fitted(60, second, shift_values=False)
    squares = np.square(TARGETS - found)
    # Each loss counts over its own size.
    expected = least_squares((1 - share) / squares.sum() + share * WEIGHTS / (WEIGHTS @ squares))
    np.testing.assert_allclose(found, expected, atol=0.02)
    assert np.abs(found - least_squares(np.ones(N))).max() > 0.2
