"""EVAC's schedules, against the formulas in its page of the manual."""

import io

import numpy as np
import pytest
from gymnasium import spaces
from hypothesis import given
from hypothesis import strategies as st
from toys import TINY, Toy, Watch

from sb3_ev import EVAC
from sb3_ev.algorithms.common import schedules
from sb3_ev.algorithms.common.schedules import Clock, kl_budget
from sb3_ev.algorithms.evac.recipe import EVACRecipe

RECIPE = EVACRecipe()
lives, shares = st.integers(1, 10**8), st.floats(0, 1)


def first_call(n, done):
    """The progress and the annealing factor in a model's first call to learn."""
    return Clock(n, done), 1 - 0.94 * done


@pytest.mark.parametrize(("n", "expected"), [(0, 360), (300_000, 720)])
def test_the_batch(n, expected):
    assert schedules.batch_steps(RECIPE, 0.25, Clock(n)) == expected


@given(lives, shares, st.integers(2, 20_000), st.integers(1, 9))
def test_the_kl_budget(n, done, batch, dimensions):
    progress, annealing = first_call(n, done)
    expected = 0.08 * annealing * np.sqrt(dimensions * min(batch / (360 * (1 + n / 20_000) ** 0.25), 8))
    for space, share in ((spaces.Box(-1, 1, (dimensions,)), 1), (spaces.MultiBinary(dimensions), 0.55)):
        assert kl_budget(
            RECIPE, progress, space, batch / schedules.batch_steps(RECIPE, 0.25, progress)
        ) == pytest.approx(share * expected, rel=2e-3)


def test_a_model_logs_what_the_formulas_give():
    model = EVAC("MlpPolicy", Toy(action_space=spaces.Box(-1, 1, (4,))), n_steps=128, policy_kwargs=TINY)
    logged = model.learn(128, log_interval=None).logger.name_to_value
    assert logged["train/target_kl"] == pytest.approx(0.08 * 0.06 * np.sqrt(4 * 128 / 360))
    assert logged["train/ent_coef"] == pytest.approx(0.08 * 0.06 / 4)


def test_a_run_that_is_resumed_twice_anneals_as_the_whole_one():
    model, file = EVAC("MlpPolicy", Toy(action_space=spaces.Box(-1, 1, (1,))), n_steps=50, policy_kwargs=TINY), None
    for end in (200, 350, 500):
        model = EVAC.load(file, Toy(action_space=model.action_space)) if file else model
        stop = Watch(lambda callback, end=end: callback.num_timesteps <= end)
        model.learn(500 - model.num_timesteps, stop, reset_num_timesteps=False)
        expected = 0.08 * (1 - 0.94 * end / 500)
        assert model.logger.name_to_value["train/ent_coef"] == pytest.approx(expected, rel=0.02)
        model.save(file := io.BytesIO())


@pytest.mark.parametrize(
    ("calls", "expected"), [([400], 1), ([200, 200], 1), ([400, 40], 1), ([40] * 4, 1 / 2), ([40] * 10, 1 / 5)]
)
def test_the_plan_ends_with_a_call_unless_all_calls_are_short(calls, expected):
    model = EVAC("MlpPolicy", Toy(), n_steps=40, policy_kwargs=TINY)
    for n_steps in calls:
        model.learn(n_steps)
    assert model.logger.name_to_value["train/ent_coef"] == pytest.approx(0.08 * (1 - 0.94 * expected))
