"""Studies across tasks: their scores and scales."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import stats
from toys import Counter

from sb3_ev.cli import main
from sb3_ev.study.stats import scores
from sb3_ev.study.stats.intervals import jackknife
from sb3_ev.study.storage.task_folders import read_scale

RELEASED = Path(__file__).parents[2] / "released"
SCORES = st.integers(-5, 5).map(float)
GRIDS = arrays(float, st.tuples(st.integers(1, 4), st.integers(1, 7)), elements=SCORES)


@given(GRIDS)
def test_the_interquartile_mean_is_scipys_trimmed_mean(grid):
    assert scores.interquartile_mean(list(grid), 0) == pytest.approx(stats.trim_mean(grid, 0.25, axis=None))


def test_a_task_with_more_runs_counts_no_more():
    tasks = [np.array([0.0, 10.0]), np.array([20.0] * 3 + [90.0] * 3)]
    assert scores.interquartile_mean(tasks, 0) == pytest.approx(15)
    assert scores.mean(tasks, 0) == 30
    assert scores.share_above(np.array([-1, 0, 10, 50]), tasks)[0].tolist() == [1, 0.75, 0.5, 0.25]


@given(GRIDS, st.data())
def test_the_probability_of_improvement_is_mann_and_whitneys_u(first, data):
    second = data.draw(arrays(float, (len(first), 3), elements=SCORES))
    u = stats.mannwhitneyu(first, second, axis=1, method="exact").statistic
    assert scores.improvement([*first, *second], 0) == pytest.approx(u.mean() / (3 * first.shape[1]))


def test_the_interval_across_two_tasks_is_welchs_however_far_apart_they_lie():
    first = np.array([1.0, 2, 6])
    second = np.array([1000.0, 990, 1020, 1001])
    welch = stats.ttest_ind(first / 2, -second / 2, equal_var=False).confidence_interval()
    assert jackknife([first, second], scores.mean)[1:] == pytest.approx(welch)


@pytest.mark.usefixtures("no_figures")
def test_a_study_across_tasks_scores_on_the_given_scale_and_grows(counting, capsys):
    Path("scale.yml").write_text("my/Pays2-v0: {random: 0, good: 1e1}\nmy/Pays3-v0: [1, 5]")
    result = counting([2, 3], scale="scale.yml")
    assert result.scores.to_numpy().tolist() == [[20, 20], [50, 50]]
    assert result.summary.loc["evv", ["iqm", "mean", "mean_low", "runs"]].tolist() == pytest.approx([35, 35, 35, 4])
    assert pd.read_csv("study/improvement.csv")["probability"].tolist() == [0.5, 0.5]
    assert "scale from scale.yml." in capsys.readouterr().out

    first = Path("study/my-Pays2-v0/runs/evv/seed-0.csv").read_bytes()
    grown = counting([2, 5], ["evv"], seeds=3)
    assert Path("study/my-Pays2-v0/runs/evv/seed-0.csv").read_bytes() == first
    assert grown.summary["runs"].to_dict() == {"reinforce": 4, "evv": 8}
    assert grown.summary["mean"].isna().tolist() == [True, False]
    assert pd.read_csv("study/scores.csv")["scale from"].tolist() == ["scale.yml", "scale.yml", "this study"]
    assert "reinforce gets no score across tasks" in capsys.readouterr().out
    assert counting([3], out="study/my-Pays3-v0", seeds=3).summary["final_reward"].tolist() == [3, 3]


def test_a_studys_own_scale_goes_from_the_untrained_or_worst_to_the_best():
    finals = {"A": {"evv": np.array([30.0, 50.0])}, "B": {"evv": np.array([-4.0, 6.0])}}
    own = scores.NormalizedScores(finals, starts={"A": 10, "B": 0}, given={}, source="")
    assert {task: runs.tolist() for task, runs in own.runs["evv"].items()} == {"A": [50, 100], "B": [0, 100]}


@pytest.mark.usefixtures("no_figures")
def test_runs_that_are_copied_in_are_kept_unless_their_budget_differs(counting):
    counting([2], ["sb3-a2c-defaults"], out="made")
    shutil.copytree("made/runs", "study/my-Pays2-v0/runs")
    with pytest.raises(ValueError, match="n_timesteps is 20 there and 30 here"):
        counting([2, 3], ["sb3-a2c-defaults"], n_timesteps=30)
    assert counting([2, 3], ["sb3-a2c-defaults"]).summary["runs"].item() == 4
    run = Path("runs/sb3-a2c-defaults/seed-1.csv")
    assert ("study/my-Pays2-v0" / run).read_bytes() == ("made" / run).read_bytes()


@pytest.mark.usefixtures("no_figures")
def test_a_failed_run_is_named_with_its_task(counting, register):
    register("my/Pays99-v0", Counter, length=99)
    result = counting([99, 2], ["sb3-a2c"], seeds=1)
    assert list(result.failures) == [("my/Pays99-v0", "sb3-a2c", 0)]
    assert result.scores.index.tolist() == ["my/Pays2-v0"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("Hopper-v4: [0, 1]", "has Hopper-v4, and the study has Hopper-v5"),
        ("Ant-v5: [0, 1]", "none of the study's tasks"),
        ("Hopper-v5: [1, 1]", "good the higher"),
        ("Hopper-v5: {low: 0, high: 1}", "random and good"),
        ("Hopper-v5: [0, 1]\nHopper-v5: [0, 2]", "twice"),
        ("task,random,good", "is no scale"),
        ("Hopper-v5: [0", "not valid YAML"),
    ],
)
def test_a_bad_scale_file_is_named(content, message):
    Path("scale.yml").write_text(content)
    with pytest.raises(ValueError, match=message):
        read_scale("scale.yml", ["Hopper-v5"])


def test_plot_gives_a_stored_study_another_scale(monkeypatch):
    shutil.copytree(RELEASED / "study-format-2", "study")
    monkeypatch.setattr("sb3_ev.study.report.figures._figures", lambda *_: [])
    Path("scale.yml").write_text("CartPole-v1: [0, 200]")
    assert main(["plot", "study", "--scale", "scale.yml"]) == 0
    reward = pd.read_csv("study/CartPole-v1/summary.csv", index_col="method").loc["evv", "final_reward"]
    assert pd.read_csv("study/scores.csv")["evv"][0] == pytest.approx(reward / 2, rel=1e-4)
    assert json.loads(Path("study/study.json").read_text())["settings"]["scale"] == {"CartPole-v1": [0, 200]}
