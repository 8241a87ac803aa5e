"""Recipes in a study: who gets a change, and what happens when a release retunes one."""

import json
import shutil
from dataclasses import dataclass
from pathlib import Path

import pandas as pd
import pytest

from sb3_ev import EVAC, EVPG
from sb3_ev.algorithms.common.recipe import Positive
from sb3_ev.study import Variant, compare
from sb3_ev.study.report.tables import report

pytestmark = pytest.mark.usefixtures("no_figures")
TODAY = EVAC._recipe_class
NEXT = TODAY.version + 1
EVPGS_OWN = min(EVPG._recipe_class().record().keys() - TODAY().record().keys())
TASKS = ["CartPole-v1", "FrozenLake-v1"]


def study(methods="evac", seeds=1, env="CartPole-v1", out="study", **hyperparams):
    options = {"seeds": seeds, "n_timesteps": 64, "probes": 0, "out": out}
    result = compare(env, methods, hyperparams={"n_steps": 64} | hyperparams, **options)
    assert not result.failures
    return result.summary


def recipe_of(row, seed=0, folder="study"):
    return json.loads(Path(f"{folder}/runs/{row}/seed-{seed}.json").read_text())["recipe"]


@pytest.fixture
def retune(monkeypatch):
    def release(number):
        @dataclass(frozen=True)
        class Retuned(TODAY):
            version = number
            first_kl: Positive = 0.5

        monkeypatch.setattr(EVAC, "_recipe_class", Retuned)

    return release


def test_a_studys_recipe_goes_to_the_families_that_have_its_keys_and_a_variants_adds_to_it(capsys):
    slow = Variant("slow", "evac", {"recipe": "dict(first_kl=1e-3)"})
    study(["evv", "evac", slow], recipe={"entropy_bonus": 0.0})
    assert recipe_of("evv") == EVPG._recipe_class().record()
    assert recipe_of("evac") == TODAY(entropy_bonus=0.0).record()
    assert recipe_of("slow") == TODAY(entropy_bonus=0.0, first_kl=0.001).record()
    assert "Not applied to evv: n_steps, recipe." in capsys.readouterr().err
    with pytest.raises(ValueError, match=r"entropy_bonus is 0\.0 there and 0\.08 here"):
        study(recipe={"entropy_bonus": 0.08})
    study(["evv", "evac"], out="both", recipe={"first_kl": 0.2})
    assert recipe_of("evv", folder="both")["first_kl"] == recipe_of("evac", folder="both")["first_kl"] == 0.2


@pytest.mark.parametrize(
    ("methods", "recipe", "message"),
    [
        (["evv", "evac"], {"entropy_bonu": 0}, "Did you mean 'entropy_bonus'"),
        (["evac"], {EVPGS_OWN: 1}, f"No recipe in this study has a key '{EVPGS_OWN}'"),
        (["evv", "evac"], {"entropy_bonus": 0.0, EVPGS_OWN: 1}, "in a variant"),
        (["evac"], {"first_kl": 0}, "first_kl must be"),
        (["evac", Variant("x", "evv", {"recipe": {"entropy_bonus": 0.0}})], None, "no key 'entropy_bonus'"),
        ([Variant("x@recipe-2", "evac")], None, "another name"),
    ],
)
def test_a_bad_recipe_is_refused_before_anything_is_written(methods, recipe, message):
    with pytest.raises(ValueError, match=message):
        study(methods, recipe=recipe)
    assert not Path("study").exists()


def test_a_recipe_that_changed_under_the_same_version_is_refused_before_any_run(retune):
    study()
    retune(TODAY.version)
    with pytest.raises(ValueError, match=f"first_kl is {TODAY().first_kl} there and 0.5 here"):
        study(seeds=2, env=TASKS)
    assert len(list(Path("study").rglob("seed-*.json"))) == 1


def test_with_another_version_new_runs_get_a_row_of_their_own(retune, capsys):
    methods = ["evv", "evac", Variant("far", "evac", {"gamma": 0.9})]
    before, old_run = study(methods), Path("study/runs/evac/seed-0.csv").read_bytes()
    retune(NEXT)
    for seeds in (1, 2):
        after = study(["evv", "evac", "far"], seeds)
    new = f"evac@recipe-{NEXT}"
    assert list(after["seeds"].items()) == [("evv", 2), ("evac", 1), (new, 2), ("far", 1), (f"far@recipe-{NEXT}", 2)]
    assert after["label"].tolist() == [
        before.loc["evv", "label"],
        *(f"EVAC (recipe {version})" for version in (TODAY.version, NEXT)),
        *(f"EVAC (recipe {version}): far" for version in (TODAY.version, NEXT)),
    ]
    assert Path("study/runs/evac/seed-0.csv").read_bytes() == old_run
    assert recipe_of(new, 1) == TODAY().record() | {"version": NEXT, "first_kl": 0.5}
    assert f"new runs go in {new}" in capsys.readouterr().err


def test_tasks_that_were_run_with_different_versions_are_not_scored_together(retune):
    study(out="study/CartPole-v1")
    retune(NEXT)
    study(env="FrozenLake-v1", out="study/FrozenLake-v1")
    summary = study(env=TASKS)
    assert summary["tasks"].to_dict() == {"evac": 1, f"evac@recipe-{NEXT}": 2}
    assert pd.read_csv("study/scores.csv")["evac"].isna().tolist() == [False, True]


@pytest.mark.parametrize(("version", "message"), [(TODAY.version, "first_kl is 0.5"), (NEXT, f"version is {NEXT}")])
def test_a_run_of_another_recipe_that_is_copied_in_is_refused(retune, version, message):
    study()
    retune(version)
    study(seeds=[1], out="other")
    shutil.copytree("other/runs", "study/runs", dirs_exist_ok=True)
    with pytest.raises(ValueError, match=f"seed-1.json.*{message} there"):
        report("study")


def test_runs_from_before_recipes_were_stored_are_of_the_first_version():
    study(["evv", "evac"])
    for path in Path("study").rglob("seed-0.json"):
        facts = json.loads(path.read_text())
        del facts["recipe"], facts["hyperparams"]["recipe"]
        path.write_text(json.dumps(facts))
    assert study(["evv", "evac"], seeds=2)["seeds"].to_dict() == {
        "evv": 1,
        f"evv@recipe-{EVPG._recipe_class.version}": 2,
        "evac": 1,
        f"evac@recipe-{TODAY.version}": 2,
    }


def test_probes_that_ended_returns_at_a_time_limit_are_not_pooled_with_later_ones():
    def ratio(seeds, out):
        options = {"seeds": seeds, "n_timesteps": 128, "probes": 1, "probe_episodes": 4, "out": out}
        return compare("CartPole-v1", "evac", hyperparams={"n_steps": 64}, **options).summary.loc["evac", "ratio"]

    first = ratio([0], "study")
    facts = json.loads((path := Path("study/runs/evac/seed-0.json")).read_text())
    del facts["probe_bootstraps"]
    path.write_text(json.dumps(facts))
    assert ratio([0], "study") == first
    assert ratio([0, 1], "study") == ratio([1], "other") != first
