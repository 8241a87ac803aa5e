"""A study's tables: printed, and stored as CSV, Markdown and LaTeX."""

import math
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.evaluation.style import as_csv, rounded
from sb3_ev.study.methods import Variant, is_episodic
from sb3_ev.study.report.markup import Table
from sb3_ev.study.stats import differences
from sb3_ev.study.stats.results import Study, TaskResults
from sb3_ev.study.stats.scores import NormalizedScores
from sb3_ev.study.stats.summary import FIGURES
from sb3_ev.study.storage.folder import write_outputs

_AGGREGATES = {"mean": "mean", "iqm": "interquartile mean"}
Tables = dict[Path, tuple[pd.DataFrame, Table]]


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
    if (paired := differences.of_study(study)) is not None:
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
    """This says so if centring gives the methods different entropy bonuses. Each has ``algo`` and ``hyperparams``."""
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
    rows = [
        [
            study.labels[first],
            *(
                "-" if first == second else _with_interval(chances.loc[first, second], "probability", ".2f")
                for second in scores.complete
            ),
        ]
        for first in scores.complete
    ]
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
    rows = [
        [
            *(row["label"], str(row["tasks"]), str(row["runs"])),
            *(*(_with_interval(row, name, ".1f") for name in _AGGREGATES), rounded(row["seconds"])),
        ]
        for _, row in summary.iterrows()
    ]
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
    """What could pass for a criterion's gain, and what else bends the table."""
    methods = [method for task in study.tasks.values() for method in task.methods.values()]

    def has(algo: str, settings: Settings) -> bool:
        return any(method.algo == algo and settings.items() <= method.hyperparams.items() for method in methods)

    for algo, algorithm in ALGORITHMS.items():
        if (control := algorithm._description.control) and has(algo, control.when):
            wanted = Variant(control.method, control.method)
            if not has(wanted.algo, wanted.defining):
                yield f"{control.doubt} Add {control.method} to tell."
    if any(name.endswith("-defaults") for name in study.methods) and any(task.tuned for task in study.tasks.values()):
        yield "Our methods ran with their tuned files, beside a peer at its defaults. --conf-file defaults evens that."
    for name, tasks in study.scores.runs.items() if study.scores else ():
        if missing := [task for task in study.tasks if task not in tasks]:
            yield f"{name} gets no score across tasks, since it has no finished run on {', '.join(missing)}."
    if len(set().union(*(task.versions for task in study.tasks.values()))) > 1:
        yield "The runs were made with different package versions. Each run's JSON file lists its own."


def _with_interval(row: pd.Series, name: str, form: str | None = None) -> str:
    ends = [rounded(row[key], form) for key in (name, f"{name}_low", f"{name}_high")]
    middle, low, high = ("never" if end == "inf" and name.startswith("goal") else end for end in ends)
    return middle if math.isnan(row[f"{name}_low"]) else f"{middle} ({low} to {high})"
