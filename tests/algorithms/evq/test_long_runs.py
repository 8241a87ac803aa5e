"""What changes once a model of EVQ has outlived its plan, against the formulas in its page of the manual."""

import io
from pathlib import Path

import pytest
from gymnasium import spaces
from toys import Toy, Watch, small

from sb3_ev import EVAC, EVQ
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.algorithms.evq.schedules import bounded_plan, discount, matured, maturity

SHORT_LIFE = {"first_batch": 20, "young_batches": 5, "plan_batches": 10}


def short_lived(changes=(), **settings):
    model = small(EVQ, Toy(action_space=spaces.Box(-1, 1, (1,))), **{"n_steps": 20} | settings)
    model.recipe |= SHORT_LIFE | dict(changes)
    return model


@pytest.mark.parametrize(("n_batches", "share"), [(0, 0), (500, 0), (1000, 0.5), (5000, 0.9)])
def test_the_mature_values(n_batches, share):
    assert maturity(EVQRecipe(), n_batches) == pytest.approx(share)
    recipe = matured(EVQRecipe(), share)
    assert discount(share) == pytest.approx(0.99 + 0.005 * share)
    assert recipe.target_lambda == pytest.approx(0.78 * (1 - 0.5 * share))
    assert recipe.target_noise == pytest.approx(1.1 * (1 + 1.4 * share))
    assert recipe.first_kl == pytest.approx(0.22 * (1 - 0.75 * share))


@pytest.mark.parametrize(
    ("steps", "batch_size", "changes", "expected"),
    [
        (100_000, 200, {}, 100_000),
        (10**7, 200, {}, 200_000),
        (10**7, 512, {}, 512_000),
        (10**7, 4096, {}, 10**6),
        (10**7, 200, {"plan_batches": 0}, 10**6),
    ],
)
def test_the_plans_length(steps, batch_size, changes, expected):
    assert bounded_plan(EVQRecipe(**changes), steps, steps, batch_size) == expected


def test_a_model_matures_through_a_save_and_keeps_what_it_was_given():
    model = short_lived().learn(400)
    assert model.logger.name_to_value["train/target_kl"] == pytest.approx(0.22 * 0.15 * (1 - 0.75 * (1 - 5 / 19)))
    model.save(file := io.BytesIO())
    assert EVQ.load(file).gamma == model.gamma == pytest.approx(0.99 + 0.005 * 0.75)
    assert short_lived(n_steps=40).learn(400).gamma == pytest.approx(0.99 + 0.005 * 0.5)
    given = short_lived(gamma=0.9, target_kl=0.02).learn(200)
    assert (given.gamma, given.logger.name_to_value["train/target_kl"]) == (0.9, 0.02)


@pytest.mark.parametrize(("life", "done"), [(100, 0.6), (300, 1)])
def test_a_far_longer_call_goes_back_no_further_than_one_run_would_stand(life, done):
    stds, model = [], short_lived().learn(life)
    watch = Watch(lambda callback: stds.append(model.policy.log_std.exp().item()) or callback.n_calls <= 20)
    model.learn(10_000, watch)
    assert stds[-1] == pytest.approx(0.7 * (0.1 / 0.7) ** done**1.8, rel=0.03)
    assert max(stds) <= 1.03 * 0.7 * (0.1 / 0.7) ** min(life / 200, 1) ** 1.8


def test_a_model_of_an_earlier_recipe_never_matures():
    model = EVQ.load(Path(__file__).parents[2] / "released" / "model-format-3-evq.zip")
    assert vars(model)["gamma"] == 0.99
    assert maturity(model._recipe, 10**4) == 0
    assert bounded_plan(model._recipe, 10**7, 10**7, 200) == 10**6


def test_only_evq_has_a_schedule_for_gamma():
    with pytest.raises((TypeError, ValueError), match="gamma must be"):
        EVAC("MlpPolicy", Toy(), gamma=None)
