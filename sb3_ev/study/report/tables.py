"""This module prints a study's tables, and stores them as CSV, Markdown and LaTeX."""

import io
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import rich.table
from rich import box
from rich.console import Console

from sb3_ev.algorithms.common.description import Settings
from sb3_ev.evaluation.style import as_csv, rounded
from sb3_ev.study.methods import Variant, is_episodic
from sb3_ev.study.stats import differences
from sb3_ev.study.stats.results import FIGURES, Study, TaskResults
from sb3_ev.study.stats.scores import NormalizedScores
from sb3_ev.study.storage.folder import write_outputs

#: pandas leaves these as they are, and LaTeX would print other signs for them.
_LATEX = str.maketrans({"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}"})
#: At the start of a row, these would be read as options of the line break before it.
_ROW_OPTION = re.compile(r"^[\[*]", re.MULTILINE)
_MINUS = re.compile(r"(?<![^\s(])-(?=\d)")
_AGGREGATES = {"mean": "mean", "iqm": "interquartile mean"}
#: A table asks for each of these methods if it has runs of that algorithm with those settings.
_CONTROLS: dict[str, tuple[str, Settings, str]] = {
    "reinforce-centred": ("evpg", {"center_returns": True}, "its centring, step and shared starts"),
    "evac-a2c": ("evac", {}, "its value net and its step alone"),
}
Tables = dict[Path, tuple[pd.DataFrame, "Table"]]


@dataclass(frozen=True)
class Table:
    """A table has three forms, and a user's names are text in each, never markup."""

    headings: list[str]
    rows: list[list[str]]
    caption: str

    def text(self) -> str:
        return f"{_aligned(self.headings, *self.rows)}\n{self.caption}\n"

    def markdown(self) -> str:
        rows = [list(map(_markdown, row)) for row in (self.headings, *self.rows)]
        return f"{_aligned(*rows)}\n\n{_markdown(self.caption)}\n"

    def latex(self) -> str:
        """Return a ``tabular`` with booktabs' rules. The caption is a comment, for the paper to word."""
        columns = "l" + "r" * (len(self.headings) - 1)
        table = pd.DataFrame(self.rows, columns=self.headings).to_latex(index=False, escape=True, column_format=columns)
        table = _ROW_OPTION.sub(r"{\g<0>}", _MINUS.sub("$-$", table.translate(_LATEX)))
        return f"% {' '.join(self.caption.split())}\n% Needs \\usepackage{{booktabs}}.\n{table}"


def _aligned(headings: list[str], *rows: list[str]) -> str:
    table = rich.table.Table(*headings, box=box.MARKDOWN)
    for row in rows:
        table.add_row(*row)
    text = io.StringIO()
    Console(file=text, width=10**6, markup=False, emoji=False, color_system=None, force_jupyter=False).print(table)
    return text.getvalue().strip()


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|$~&]", r"\\\g<0>", text)


def report(folder: str | Path | Study) -> pd.DataFrame:
    """Print the tables of all the runs in a folder, store them, and return the one in ``summary.csv``."""
    study = folder if isinstance(folder, Study) else Study(folder)
    if not study.tasks:
        return pd.DataFrame().rename_axis("method")
    tables: Tables = {}
    for task in study.reported_apart():
        tables[task.path / "summary"] = task.summary, _one_task(task)
        if len(study.methods) + len(study.rule_labels) > 1:
            tables[task.path / "differences"] = _differences(study, differences.on_task(task, study.against))
    if study.scores:
        tables |= _across_tasks(study, study.scores)
    else:
        (task,) = study.tasks.values()
        tables[study.out / "summary"] = task.summary, _one_task(task)
    paired = differences.of_study(study)
    if paired is not None:
        tables[study.out / "differences"] = _differences(study, paired)
    outputs: dict[Path, bytes] = {}
    for stem, (numbers, table) in tables.items():
        if stem.parent == study.out and len(numbers):
            print(f"\n{table.text()}", end="")
        contents = {".csv": as_csv(numbers), ".md": table.markdown(), ".tex": table.latex()}
        outputs |= {stem.with_suffix(suffix): content.encode() for suffix, content in contents.items()}
    for note in (*study.notes, *_cautions(study)):
        print(note)
    write_outputs(outputs)
    return tables[study.out / "summary"][0]


def _one_task(task: TaskResults) -> Table:
    summary = task.summary
    racing = "reached_goal" in summary
    shown = ["goal_steps", "goal_seconds", "eval_reward", "final_reward"] if racing else list(FIGURES)[:5]
    extra = "reached_goal" if racing else "worst_reward"
    headings = ["method", "seeds", "reached goal" if racing else "worst seed", *(FIGURES[name][0] for name in shown)]
    rows = [
        [row["label"], str(row["seeds"] or "-"), rounded(row[extra]), *(_with_interval(row, name) for name in shown)]
        for _, row in summary.iterrows()
    ]
    return Table(headings, rows, f"In brackets: the 95% interval over seeds. {entropy_note(task.methods)}".strip())


def entropy_note(methods: Mapping[str, Any]) -> str:
    """Return a caution if centring gives the methods different bonuses. Each has ``algo`` and ``hyperparams``."""
    ours = {name: each.hyperparams for name, each in methods.items() if is_episodic(each.algo)}
    uncentred = [name for name, settings in ours.items() if not settings.get("center_returns")]
    if len(uncentred) in (0, len(ours)) or all(settings.get("ent_coef") == 0 for settings in ours.values()):
        return ""
    return (
        f"Centring scales the entropy bonus by the returns' spread, so that of {', '.join(uncentred)} has another "
        "size than the centred methods'. To compare the baselines alone, set ent_coef:0."
    )


def _differences(study: Study, paired: pd.DataFrame) -> tuple[pd.DataFrame, Table]:
    known = {"eval_reward": FIGURES["eval_reward"][0]}
    known |= {name: heading for name, (heading, _, _) in differences.COLUMNS.items()} | _AGGREGATES
    against = (study.labels | study.rule_labels)[paired["against"].iloc[0] if len(paired) else study.against]
    shown = [name for name in known if name in paired and paired[name].notna().any()]
    count = "pairs" if "pairs" in paired else "seeds"
    rows = [
        [row["label"], str(row[count]), *(_with_interval(row, name) for name in shown)] for _, row in paired.iterrows()
    ]
    caption = (
        f"Each method against {against}, seed by seed: the difference, unless a heading says "
        "otherwise. In brackets: the 95% interval over pairs of runs."
    )
    if "eval_reward" in shown:
        caption += " That of the held-out reward allows for other scenarios too."
    return paired, Table(["method", count, *(known[name] for name in shown)], rows, caption)


def _across_tasks(study: Study, scores: NormalizedScores) -> Tables:
    tables = {study.out / "scores": _by_task(study, scores), study.out / "summary": _aggregates(study, scores)}
    held_out = pd.DataFrame({task: results.summary["eval_reward"] for task, results in study.tasks.items()}).T
    if held_out.notna().any(axis=None):
        labels = [(study.labels | study.rule_labels)[name] for name in held_out.columns]
        rows = [[task, *map(rounded, rewards)] for task, rewards in held_out.iterrows()]
        table = Table(["task", *labels], rows, "Mean returns on the held-out scenarios.")
        tables[study.out / "eval_reward"] = held_out.rename_axis(index="task", columns=None), table
    chances = scores.improvements
    cells = {pair: _with_interval(row, "probability", ".2f") for pair, row in chances.iterrows()}
    names = scores.complete
    rows = [[study.labels[first], *(cells.get((first, second), "-") for second in names)] for first in names]
    caption = "The probability that a run of the row's method beats one of the column's, on a random task."
    headings = ["method", *(study.labels[name] for name in scores.complete)]
    return tables | {study.out / "improvement": (chances, Table(headings, rows, caption))}


def _by_task(study: Study, scores: NormalizedScores) -> tuple[pd.DataFrame, Table]:
    means = scores.by_task()
    scale = pd.DataFrame.from_dict(scores.scale, "index", columns=["reward at 0", "reward at 100", "scale from"])
    rows = [
        [task, *(rounded(score, ".1f") for score in means.loc[task]), f"{rounded(low)} to {rounded(high)}", source]
        for task, (low, high, source) in scores.scale.items()
    ]
    caption = "Mean scores: each run's final reward, on its task's scale from 0 to 100."
    if "this study" in scale["scale from"].tolist():
        caption += (
            " A scale from this study goes from the untrained policies' reward, or the worst run's if lower, to the"
            " best run's. It moves as runs are added, and --scale gives a fixed one."
        )
    headings = ["task", *(study.labels[name] for name in means.columns), "scale", "scale from"]
    return pd.concat([means, scale], axis=1).rename_axis("task"), Table(headings, rows, caption)


def _aggregates(study: Study, scores: NormalizedScores) -> tuple[pd.DataFrame, Table]:
    summary = scores.aggregates.copy()
    summary.insert(0, "label", pd.Series(study.labels))
    summary["seconds"] = {name: study.seconds(name) for name in scores.complete}
    rows = []
    for _, row in summary.iterrows():
        means = [_with_interval(row, name, ".1f") for name in _AGGREGATES]
        rows.append([row["label"], str(row["tasks"]), str(row["runs"]), *means, rounded(row["seconds"])])
    sources = " and ".join(dict.fromkeys(source for _, _, source in scores.scale.values()))
    caption = (
        f"Scores across tasks, with the scale from {sources}. "
        "In brackets: the 95% interval over seeds within each task."
    )
    for note in dict.fromkeys(entropy_note(task.methods) for task in study.tasks.values()):
        caption = f"{caption} {note}".strip()
    headings = ["method", "tasks", "runs", *_AGGREGATES.values(), "seconds per run"]
    return summary, Table(headings, rows, caption)


def _cautions(study: Study) -> Iterator[str]:
    """Yield a sentence on whatever could pass for a criterion's gain, or otherwise bends the table."""
    methods = [method for task in study.tasks.values() for method in task.methods.values()]

    def has(algo: str, settings: Settings) -> bool:
        return any(method.algo == algo and settings.items() <= method.hyperparams.items() for method in methods)

    for name, (algo, settings, cause) in _CONTROLS.items():
        control = Variant(name, name)
        if has(algo, settings) and not has(control.algo, control.defining):
            yield f"{algo.upper()} may owe its gain to {cause}. Add {name} to tell."
    if any(name.endswith("-defaults") for name in study.methods) and any(task.tuned for task in study.tasks.values()):
        yield "Our methods ran with their tuned files, beside a peer at its defaults. --conf-file defaults evens that."
    for name, tasks in study.scores.runs.items() if study.scores else ():
        missing = [task for task in study.tasks if task not in tasks]
        if missing:
            yield f"{name} gets no score across tasks, since it has no finished run on {', '.join(missing)}."
    if len(set().union(*(task.versions for task in study.tasks.values()))) > 1:
        yield "The runs were made with different package versions. Each run's JSON file lists its own."


def _with_interval(row: pd.Series, name: str, form: str | None = None) -> str:
    ends = [rounded(row[key], form) for key in (name, f"{name}_low", f"{name}_high")]
    middle, low, high = ("never" if end == "inf" and name.startswith("goal") else end for end in ends)
    return middle if math.isnan(row[f"{name}_low"]) else f"{middle} ({low} to {high})"
