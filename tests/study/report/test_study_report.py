"""A study's tables and figures."""

import csv
import re
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from sb3_ev.study import Variant, plot
from sb3_ev.study.report import drawing
from sb3_ev.study.report.figures import ScoreFigures, TaskFigures
from sb3_ev.study.report.tables import Table, _with_interval
from sb3_ev.study.stats.intervals import with_ends
from sb3_ev.study.stats.results import Study
from sb3_ev.study.stats.scores import mean_interval

RELEASED = Path(__file__).parents[2] / "released"


def test_names_are_escaped_in_markdown_and_latex():
    table = Table(["method", "x"], [["[a]_5% & $b$ #1 {~^}\\|", "-3 (-4 to 1e-05)"]], "caption")
    latex = r"{[}a]\_5\% \& \$b\$ \#1 \{\textasciitilde \textasciicircum \}\textbackslash \textbar{}"
    assert latex + r" & $-$3 ($-$4 to 1e-05) \\" in table.latex().splitlines()
    assert r"| \[a\]\_5% \& \$b\$ #1 {\~^}\\\| |" in table.markdown()


def test_the_figures_across_tasks_embed_truetype_and_show_any_name(counting):
    result = counting([2, 3], ["evv", Variant(r"_a$^$b", "evv", {"gamma": 0.5})], formats=["pdf"])
    across = {path.stem for path in result.figures if path.parent == Path("study/figures")}
    curves = {f"{name}-by-{axis}" for name in ("reward", "score") for axis in ("step", "second")}
    assert across == curves | {"profile", "aggregates", "improvement"}
    for path in result.figures:
        content = path.read_bytes()
        assert b"/FontFile2" in content and b"/Type3" not in content
    width = re.search(rb"/MediaBox \[ 0 0 ([\d.]+)", Path("study/figures/profile.pdf").read_bytes())[1]
    assert float(width) / 72 == pytest.approx(3.3)


def test_a_score_curve_ends_at_its_tables_mean_and_seconds():
    study = Study(RELEASED / "study-format-2")
    looks = drawing.looks(study.labels)
    tasks = {name: TaskFigures(task, looks) for name, task in study.tasks.items()}
    figure = next(
        each for name, each in ScoreFigures(study, study.scores, looks, tasks).all("step") if name == "score-by-second"
    )
    ends = {line.get_label(): line.get_xydata()[-1].tolist() for line in figure.axes[0].lines}
    table = pd.read_csv(RELEASED / "study-format-2/summary.csv", index_col="method")
    assert len(table) > 1
    for name, row in table.iterrows():
        assert ends[study.labels[name]] == pytest.approx([row["seconds"], row["mean"]], rel=1e-4)


@pytest.mark.parametrize(("n_seeds", "n_runs", "n_bands"), [(1, 0, 0), (2, 2, 0), (3, 3, 0), (4, 0, 1)])
def test_few_seeds_are_drawn_as_runs_and_more_as_a_band(n_seeds, n_runs, n_bands):
    runs = np.arange(2.0 * n_seeds).reshape(n_seeds, 2)
    curve, axes = drawing.over_seeds(np.arange(2), [runs, runs + 10], mean_interval), Figure().add_subplot()
    drawing.draw_curves(axes, [(drawing.looks({"evv": "EVPG"})["evv"], curve)])
    expected = np.vstack([runs.mean(0), runs[:n_runs]]) + 5
    assert [line.get_ydata().tolist() for line in axes.lines] == expected.tolist()
    assert len(axes.collections) == n_bands


@pytest.mark.usefixtures("no_figures")
def test_some_tasks_are_reported_apart_and_the_study_is_left_as_it_was(counting):
    counting([2, 3, 5], ["evv"], scale={f"my/Pays{length}-v0": [0, 10] for length in (2, 3, 5)})
    before = {path: path.read_bytes() for path in Path("study").rglob("*.*") if path.is_file()}
    figures = plot("study", tasks=["my/Pays2-v0", "my/Pays5-v0"])
    assert pd.read_csv("study/subset/summary.csv")[["tasks", "mean"]].to_numpy().tolist() == [[2, 35]]
    assert {path.parent for path in figures} == {Path("study/subset/figures")}
    assert {path: path.read_bytes() for path in before} == before
    for folder, options, message in [
        ("study", {"tasks": ["my/Pays4-v0"]}, "has no task 'my/Pays4-v0'. Did you mean"),
        ("study", {"tasks": []}, "at least one"),
        ("study", {"tasks": "my/Pays2-v0", "out": "study"}, "holds a study"),
        ("study/my-Pays2-v0", {"tasks": ["my/Pays2-v0"]}, "study of one task"),
    ]:
        with pytest.raises(ValueError, match=message):
            plot(folder, **options)


def test_eight_methods_differ_without_their_colours():
    lines = [look.line for look in drawing.looks({str(index): "" for index in range(8)}).values()]
    assert len({line["marker"] for line in lines}) == len({line["color"] for line in lines}) == 8


def test_the_relative_figure_sets_each_probe_against_the_same_one_of_reinforce():
    shutil.copytree(RELEASED / "study-format-1", "study")
    for path in Path("study/runs").glob("*/*.csv"):
        rows, is_evv = pd.read_csv(path), path.parent.name == "evv"
        rows["variance"] = (rows["probe"] + 1) * (rows["probe"] + 2 if is_evv else 8)
        rows.assign(timesteps=rows["timesteps"] * (2 if is_evv else 1)).to_csv(path, index=False)
    study = Study("study")
    figures = dict(TaskFigures(study.tasks["CartPole-v1"], drawing.looks(study.labels)).all("step"))
    assert figures["relative-by-step"].axes[-1].lines[-1].get_ydata().tolist() == [2 / 8, 3 / 8, 4 / 8]
    assert len(figures) == 8


@pytest.mark.parametrize(("figure", "shown"), [("ratio", "inf (0.5 to inf)"), ("goal_steps", "never (0.5 to never)")])
def test_only_a_goal_can_be_never_reached(figure, shown):
    assert _with_interval(pd.Series(with_ends(figure, [np.inf, 0.5, np.inf])), figure) == shown


@pytest.mark.usefixtures("no_figures")
def test_no_name_is_a_formula_in_any_csv_file(counting):
    Path("=scale.yml").write_text("my/Pays2-v0: [4, 5]")
    names = ["+1+1", "@SUM(1,2)", "a;-1"]
    result = counting([2, 3], [Variant(name, "evv") for name in names], scale="=scale.yml")
    assert result.summary.index.tolist() == names
    assert pd.read_csv("study/summary.csv")["method"].tolist() == ["'+1+1", "'@SUM(1,2)", "a;'-1"]
    assert pd.read_csv("study/scores.csv")["'+1+1"][0] == -200
    tables = [path.read_text().splitlines() for path in Path("study").rglob("*.csv") if "runs" not in path.parts]
    cells = {cell for lines in tables for row in csv.reader(lines) for cell in row}
    assert "'=scale.yml" in cells
    assert not [cell for cell in cells if cell.startswith(("=", "+", "@"))]
