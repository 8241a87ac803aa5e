"""The recipe argument, and what a saved model keeps of it."""

import io
import json
import zipfile
from dataclasses import dataclass, fields
from functools import cache
from pathlib import Path

import pytest
from gymnasium import spaces
from stable_baselines3.common.logger import configure
from toys import TINY, Toy, weights

from sb3_ev import EVAC, EVPG
from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.evac.recipe import EVACRecipe
from sb3_ev.algorithms.evq.recipe import EVQRecipe

RELEASED = Path(__file__).parents[2] / "released"
TASKS = {
    "discrete": {},
    "gaussian": {"action_space": spaces.Box(0, 4, (2,))},
}


@cache
def trained(task, changes=(), **settings):
    model = EVAC("MlpPolicy", Toy(**TASKS[task]), n_steps=32, recipe=dict(changes), seed=0, **settings)
    return weights(model.learn(96))


@pytest.mark.parametrize(
    ("task", "key", "off"),
    [
        *(("discrete", key, False) for key in ("anchor_states", "shift_values", "scale_observations")),
        *(("discrete", key, 0) for key in ("log_barrier", "replayed_share", "most_std_ratio", "entropy_bonus")),
        ("discrete", "final_annealing", 1),
        *(("discrete", key, False) for key in ("fresh_advantages", "zero_value_head")),
        ("gaussian", "scale_actions", False),
    ],
)
def test_each_switch_turns_something_off(task, key, off):
    assert trained(task, ((key, getattr(EVACRecipe, key)),)).equal(trained(task))
    assert not trained(task, ((key, off),)).equal(trained(task))


def test_a_given_ent_coef_leaves_the_barrier_on():
    assert not trained("discrete", ent_coef=0.01).equal(trained("discrete", (("log_barrier", 0),), ent_coef=0.01))


def test_the_log_says_what_a_given_number_replaces(tmp_path):
    model = EVAC("MlpPolicy", Toy(), n_steps=8, target_kl=0.01, policy_kwargs=TINY)
    model.set_logger(configure(str(tmp_path), ["log"]))
    model.learn(8)
    text = (tmp_path / "log.txt").read_text()
    assert "target_kl is used as given" in text
    assert "ent_coef is used as given" not in text


def test_a_recipe_reaches_the_choice_of_k_and_can_be_assigned():
    model = EVPG("MlpPolicy", Toy(length=5), group_size=1, recipe={"first_batch": 20, "batch_growth": 0})
    assert len(model.learn(30).rollout_buffer.lengths) == 4
    model.recipe["first_batch"] = 35
    assert len(model.learn(35).rollout_buffer.lengths) == 7


@pytest.mark.parametrize("algorithm", ALGORITHMS.values())
@pytest.mark.parametrize(
    ("recipe", "error", "message"),
    [
        ({"kl_tolerence": 2}, ValueError, "Did you mean 'kl_tolerance'"),
        ({"kl_tolerance": 0}, ValueError, "kl_tolerance must be a finite number above 0"),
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
    assert {key for record in released for key in record} == {"version", *recipe.retired, *recipe().record()}
    assert recipe.with_changes({field.name: field.default for field in fields(recipe)}) == recipe()


def test_only_a_record_of_an_earlier_version_takes_the_values_from_before_a_key_was_added():
    assert EVQRecipe.changes_in({"version": 1})["sample_rounds"] == 1
    assert EVQRecipe.changes_in({}) == EVQRecipe.changes_in({"version": EVQRecipe.version}) == {}


def test_a_saved_model_keeps_its_recipe_through_a_retune(monkeypatch):
    EVAC("MlpPolicy", Toy(), recipe={"value_steps": 5}).save(file := io.BytesIO())
    stamp = json.loads(zipfile.ZipFile(file).read("sb3_ev.json"))
    assert stamp["recipe"] == EVACRecipe(value_steps=5).record()

    @dataclass(frozen=True)
    class Retuned(EVACRecipe):
        version = EVACRecipe.version + 1
        retired = frozenset({"old_trick"})
        first_kl: EVACRecipe.__annotations__["first_kl"] = 0.5

    monkeypatch.setattr(EVAC, "_recipe_class", Retuned)
    assert EVAC.load(file).recipe == {"first_kl": EVACRecipe.first_kl, "value_steps": 5}
    expected = Retuned(first_kl=EVACRecipe.first_kl, value_steps=5, log_barrier=0)
    assert EVAC.load(file, recipe={"log_barrier": 0})._recipe == expected
    with pytest.warns(UserWarning, match="old_trick is retired"):
        assert EVAC("MlpPolicy", Toy(), recipe={"old_trick": 1})._recipe == Retuned()


@pytest.mark.parametrize("algorithm", [EVAC, EVPG])
def test_a_model_from_before_recipes_has_the_first(algorithm):
    model = algorithm.load(RELEASED / f"model-format-2-{algorithm.__name__.lower()}.zip")
    first = json.loads((RELEASED / "recipes.json").read_text())[algorithm._recipe_class.__name__][0]
    kept = first.keys() - {"version", *model._recipe.retired}
    assert {key: getattr(model._recipe, key) for key in kept} == {key: first[key] for key in kept}
    assert not any(getattr(model._recipe, key, False) for key in ("anneal_std", "pull_means", "fresh_advantages"))
    assert EVACRecipe.unrecorded({"ent_coef": 0.01})["log_barrier"] == 0
