"""Paired differences, on studies whose rewards are made up."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from sb3_ev.cli import main
from sb3_ev.study import compare, plot
from sb3_ev.study.stats.differences import median_quotient, of_study
from sb3_ev.study.stats.results import Study

LUCK = {0: 0.0, 1: 100.0, 2: 500.0, 3: 200.0}


def write_study(folder, rewards, goal=None):
    """Each run has 20 updates. ``rewards`` gives their rewards, by method and seed."""
    shared = {"policy": "MlpPolicy", "n_timesteps": 200}
    settings = {"env": Path(folder).name, "hyperparams": shared, "probes": 1, "goal": goal}
    for method, by_seed in rewards.items():
        Path(folder, "runs", method).mkdir(parents=True)
        for seed, reward in by_seed.items():
            updates = np.arange(1, 21)
            rows = pd.DataFrame({"update": updates, "timesteps": 10 * updates, "seconds": updates * (1 + seed)})
            rows = rows.assign(episodes=1, reward=reward, probe=np.nan, variance=1, without_baseline=1, ratio=np.nan)
            rows.loc[19, ["probe", "ratio"]] = 1, (1 + seed) * {"a2c": 0.4, "evm": 0.2, "evv": 0.1}[method]
            reached = goal is not None and (rows["reward"] >= goal).any()
            path = Path(folder, "runs", method, f"seed-{seed}.csv")
            (rows[: rows["reward"].ge(goal).idxmax() + 1] if reached else rows).to_csv(path, index=False)
            facts = {"method": method, "seed": seed, "algo": "evpg", "hyperparams": shared | {"criterion": method}}
            path.with_suffix(".json").write_text(json.dumps(facts | {"reached_goal": bool(reached), "versions": {}}))
    Path(folder, "study.json").write_text(json.dumps({"format_version": 2, "settings": settings}))


def ends(row, name):
    return row[[name, f"{name}_low", f"{name}_high"]].tolist()


@pytest.fixture(autouse=True)
def no_drawing(monkeypatch):
    monkeypatch.setattr("sb3_ev.study.report.figures._figures", lambda *_: [])


def test_pairs_cancel_the_luck_of_the_seeds_that_both_methods_have(capsys):
    lead = np.array([-3.0] * 2 + [1] * 15 + [10] * 3)
    write_study(
        "study",
        {"a2c": {seed: LUCK[seed] for seed in (0, 1, 2)}, "evv": {seed: LUCK[seed] + lead for seed in (1, 2, 3)}},
    )
    assert main(["plot", "study"]) == 0
    row = pd.read_csv("study/differences.csv", index_col="method").loc["evv"]
    assert (row["against"], row["seeds"]) == ("a2c", 2)
    assert (ends(row, "early_reward"), ends(row, "final_reward")) == ([-3] * 3, [10] * 3)
    assert ends(row, "mean_reward") == pytest.approx([lead.mean()] * 3)
    # Either seed alone gives 2 or 10 percent.
    assert ends(row, "final_percent") == pytest.approx(10 / 3 + 4 * stats.t.ppf([0.5, 0.025, 0.975], 1), rel=1e-5)
    assert (row["spread"], ends(row, "ratio")) == (1, [0.25] * 3)
    assert "Each method against EVPG (least squares" in capsys.readouterr().out

    plot("study", against="EVv")
    row = pd.read_csv("study/differences.csv", index_col="method").loc["a2c"]
    assert (row["final_reward"], row["ratio"]) == (-10, 4)
    assert main(["plot", "study", "--against", "evx"]) == 2
    assert "Did you mean 'evv'" in capsys.readouterr().err


def test_the_spread_is_a_quotient_and_no_shared_seed_gives_no_figure():
    write_study("study", {"a2c": LUCK, "evm": {9: 1.0}, "evv": {seed: luck / 2 for seed, luck in LUCK.items()}})
    paired = of_study(Study("study"))
    assert ends(paired.loc["evv"], "spread")[:2] == pytest.approx([0.5, 0.5])
    assert paired.loc["evm", "seeds"] == 0 and paired.loc["evm", "early_reward":].isna().all()


def test_a_race_compares_the_steps_to_the_goal():
    rising = np.arange(1.0, 21)
    write_study("study", {"a2c": {0: rising, 1: rising, 2: 0}, "evv": {0: 2 * rising, 1: 4 * rising, 2: 0}}, goal=12)
    assert ends(of_study(Study("study")).loc["evv"], "goal_steps") == pytest.approx(
        0.5 * 2 ** (stats.t.ppf([0.5, 0.025, 0.975], 2) / 3**0.5)
    )
    assert median_quotient(np.array([[1, np.inf], [np.inf, 1]])) == (1, 0, np.inf)


def test_across_tasks_the_scores_differ_on_each_tasks_scale():
    for task, lead in (("A-v0", 10), ("B-v0", 30)):
        write_study(f"study/{task}", {"a2c": LUCK, "evm": LUCK, "evv": {s: luck + lead for s, luck in LUCK.items()}})
    shutil.rmtree("study/B-v0/runs/evm")
    settings = {"tasks": ["A-v0", "B-v0"], "scale": {"A-v0": [0, 1000], "B-v0": [0, 500]}}
    Path("study/study.json").write_text(json.dumps({"format_version": 2, "settings": settings}))
    assert main(["plot", "study"]) == 0
    paired = pd.read_csv("study/differences.csv", index_col="method")
    assert ends(paired.loc["evv"], "mean") == [3.5] * 3
    assert paired.loc["evv", "iqm"] == (11 + 21 + 26 + 46) / 4 - (10 + 20 + 20 + 40) / 4
    assert paired["mean"].isna().tolist() == [True, False]
    assert pd.read_csv("study/B-v0/differences.csv")["final_reward"].tolist() == [30]
    assert main(["plot", "study", "--against", "evm"]) == 0
    assert pd.read_csv("study/B-v0/differences.csv").empty


def test_compare_checks_the_method_first_and_returns_the_table():
    options = {"seeds": 2, "n_timesteps": 200, "probes": 0}
    with pytest.raises(ValueError, match="no 'evm' to set the others against"):
        compare("CartPole-v1", ["reinforce", "evv"], against="evm", **options)
    assert not Path("study").exists()
    result = compare("CartPole-v1", ["reinforce", "evv"], against="evv", **options)
    finals = result.summary["final_reward"]
    assert result.differences["final_reward"].to_dict() == {
        "reinforce": pytest.approx(finals["reinforce"] - finals["evv"])
    }
