"""The recipe argument, and what a saved model keeps of it."""

import io
import json
import zipfile
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import pytest
from gymnasium import spaces
from toys import Toy, weights

from sb3_ev import EVAC, EVPG
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.migrations.recipes import upgraded_changes, upgraded_record

RELEASED = Path(__file__).parents[2] / "released"
TASKS = {
    "discrete": {},
    "gaussian": {"action_space": spaces.Box(-4, 4, (2,))},
}


@cache
def trained(task, changes=(), **settings):
    model = EVAC("MlpPolicy", Toy(**TASKS[task]), n_steps=32, recipe=dict(changes), seed=0, **settings)
    return weights(model.learn(96))


@pytest.mark.parametrize(
    ("task", "key", "off"),
    [
        *(("discrete", key, False) for key in ("anchor_states", "scale_observations")),
        *(("discrete", key, 0) for key in ("log_barrier", "replayed_share", "entropy_bonus")),
        ("discrete", "final_annealing", 1),
        ("gaussian", "scale_actions", False),
    ],
)
def test_each_switch_turns_something_off(task, key, off):
    assert trained(task, ((key, getattr(EVACRecipe, key)),)).equal(trained(task))
    assert not trained(task, ((key, off),)).equal(trained(task))


def test_a_given_ent_coef_leaves_the_barrier_on():
    assert not trained("discrete", ent_coef=0.01).equal(trained("discrete", (("log_barrier", 0),), ent_coef=0.01))


def test_a_recipe_reaches_the_choice_of_k_and_can_be_assigned():
    model = EVPG("MlpPolicy", Toy(length=5), group_size=1, recipe={"first_batch": 20, "batch_growth": 0})
    assert len(model.learn(30).rollout_buffer.lengths) == 4
    model.recipe["first_batch"] = 35
    assert len(model.learn(35).rollout_buffer.lengths) == 7


@pytest.mark.parametrize("algorithm", ALGORITHMS.values())
@pytest.mark.parametrize(
    ("recipe", "error", "message"),
    [
        ({"frist_kl": 2}, ValueError, "Did you mean 'first_kl'"),
        ({"first_kl": 0}, ValueError, "first_kl must be a finite number above 0"),
        ({"scale_actions": "no"}, TypeError, "scale_actions must be True or False"),
        ("fast", TypeError, "recipe must be a dict"),
    ],
)
def test_a_bad_recipe_is_refused(algorithm, recipe, error, message):
    with pytest.raises(error, match=message):
        algorithm("MlpPolicy", Toy(), recipe=recipe)


@pytest.mark.parametrize("name", ALGORITHMS)
def test_a_recipe_changes_only_with_its_version(name):
    recipe = ALGORITHMS[name]._recipe_class
    released = json.loads((RELEASED / "recipes.json").read_text())[recipe.__name__]
    assert recipe().record() in released
    assert len({record["version"] for record in released}) == len(released)
    assert recipe.with_changes({field.name: field.default for field in fields(recipe)}) == recipe()


def test_a_saved_model_keeps_its_recipe_through_a_retune(monkeypatch):
    EVAC("MlpPolicy", Toy(), recipe={"value_steps": 5}).save(file := io.BytesIO())
    stamp = json.loads(zipfile.ZipFile(file).read("sb3_ev.json"))
    assert stamp["recipe"] == EVACRecipe(value_steps=5).record()

    @dataclass(frozen=True)
    class Retuned(EVACRecipe):
        version = EVACRecipe.version + 1
        first_kl: EVACRecipe.__annotations__["first_kl"] = 0.5

    monkeypatch.setattr(EVAC, "_recipe_class", Retuned)
    assert EVAC.load(file).recipe == {"first_kl": EVACRecipe.first_kl, "value_steps": 5}
    expected = Retuned(first_kl=EVACRecipe.first_kl, value_steps=5, log_barrier=0)
    assert EVAC.load(file, recipe={"log_barrier": 0})._recipe == expected


@pytest.mark.parametrize("algorithm", [EVAC, EVPG])
def test_a_model_from_before_recipes_has_the_first(algorithm):
    model = algorithm.load(RELEASED / f"model-format-2-{algorithm.__name__.lower()}.zip")
    first = json.loads((RELEASED / "recipes.json").read_text())[algorithm._recipe_class.__name__][0]
    found = model._recipe.record()
    kept = (first.keys() & found.keys()) - {"version"}
    assert {key: found[key] for key in kept} == {key: first[key] for key in kept}
    assert found["discrete_kl_share"] == first["discrete_kl"]
    assert upgraded_record("EVAC", None, {"ent_coef": 0.01}, EVACRecipe().record())["log_barrier"] == 0


def test_a_stored_change_that_can_have_no_effect_now_is_named():
    changes = {"kl_tolerance": 3, "anneal_std": False}
    with pytest.warns(UserWarning, match="kl_tolerance, which EVAC no longer has"):
        assert upgraded_changes("EVAC", changes, None, EVACRecipe().record()) == {"ceiling_power": 0}
