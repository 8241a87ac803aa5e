"""This module reads a study's folder once and reduces it task by task, so that few curves are in memory."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.stats.intervals import Interval, of_mean, of_median, with_ends
from sb3_ev.study.stats.scores import NormalizedScores
from sb3_ev.study.storage.folder import TASK_KEYS, Manifest, StoredRun, StudyFolder, recipe_version
from sb3_ev.support import checks

#: This share of a run counts as its start, and as its end.
END_SHARE = 0.1

#: Each figure has a heading, and a statistic that takes it across the seeds.
FIGURES: dict[str, tuple[str, Callable[[np.ndarray], Interval]]] = {
    "eval_reward": ("held-out reward", of_mean),
    "final_reward": ("final reward", of_mean),
    "mean_reward": ("mean reward", of_mean),
    "ratio": ("reduction ratio", of_median),
    "us_per_step": ("us per step", of_median),
    "goal_steps": ("steps to goal", of_median),
    "goal_seconds": ("seconds to goal", of_median),
}
N_BINS = 25
#: Each horizontal axis shows one of the columns.
AXES = {"step": "timesteps", "update": "update", "second": "seconds"}


def default_axis(settings: Settings) -> str:
    """Return the column that the study's budget is counted in."""
    return "update" if settings["hyperparams"].get("max_updates") else "timesteps"


def run_figures(curves: dict[str, np.ndarray], reached_goal: bool, settings: Settings) -> dict[str, float]:
    played = ~np.isnan(curves["reward"])
    when, episodes, rewards = (curves[name][played] for name in (default_axis(settings), "episodes", "reward"))
    final = when >= (1 - END_SHARE) * when[-1]
    early = when <= max(when[0], END_SHARE * when[-1])
    late_ratios = curves["ratio"][(curves["probe"] > settings["probes"] / 2) & ~np.isnan(curves["ratio"])]
    steps = curves["timesteps"][-1]
    seconds = curves["seconds"][-1]
    figures = {
        "early_reward": np.average(rewards[early], weights=episodes[early]),
        "final_reward": np.average(rewards[final], weights=episodes[final]),
        "mean_reward": np.average(rewards, weights=np.diff(when, prepend=-1e-9)),
        "ratio": np.median(late_ratios) if len(late_ratios) else math.nan,
        "us_per_step": 1e6 * seconds / steps,
    }
    if settings["goal"] is not None:
        figures["goal_steps"] = steps if reached_goal else math.inf
        figures["goal_seconds"] = seconds if reached_goal else math.inf
    return figures


def summarize(by_seed: pd.DataFrame) -> dict[str, float]:
    """Return one method's row, in which each figure has ``_low`` and ``_high`` for its interval."""
    row: dict[str, float] = {"seeds": len(by_seed)}
    for name in by_seed.columns.intersection(FIGURES):
        known = by_seed[name].dropna()
        interval = FIGURES[name][1](known.to_numpy()) if len(known) else [math.nan] * 3
        row |= with_ends(name, interval)
    row |= {"worst_reward": by_seed["final_reward"].min(), "reward_spread": by_seed["final_reward"].std()}
    if "goal_steps" in by_seed:
        row["reached_goal"] = int(np.isfinite(by_seed["goal_steps"]).sum())
    return row


class MethodResults:
    """These results sum up one method's runs on one task.

    :ivar label: set by its study, since it depends on the other methods
    :ivar by_seed: each run's figures
    :ivar held_out: a row for each seed that was judged, with its return in each scenario
    :ivar rewards: for each axis, the bins' centres and a row of mean rewards for each run
    :ivar probes: for each column, a row per run over the probes that all runs have
    """

    def __init__(self, name: str, runs: list[StoredRun], manifest: Manifest) -> None:
        settings = manifest["settings"]
        self.algo = runs[0].facts["algo"]
        self.hyperparams = runs[0].facts["hyperparams"]
        self.recipe_version = recipe_version(runs[0].facts)
        self.label = methods.Label(name)
        self.tuning = manifest.get("tuning", {}).get(name, None if _is_tuned(self.hyperparams) else "untuned")
        # Over thousands of runs, arrays cost far less than DataFrames.
        curves = [dict(zip(run.curves.columns, run.curves.to_numpy().T, strict=True)) for run in runs]
        figures = [run_figures(own, run.facts["reached_goal"], settings) for own, run in zip(curves, runs, strict=True)]
        self.by_seed = pd.DataFrame(figures, [run.facts["seed"] for run in runs])
        judged = {run.facts["seed"]: run.facts["eval_returns"] for run in runs if "eval_returns" in run.facts}
        # A mean over the other seeds alone would flatter a method that failed on some.
        if any("eval_error" in run.facts for run in runs):
            judged = {}
        self.held_out = pd.DataFrame.from_dict(judged, orient="index")
        self.by_seed["eval_reward"] = self.held_out.mean(axis=1)
        self.first_reward = np.mean([run["reward"][~np.isnan(run["reward"])][0] for run in curves])
        self.seconds = np.mean([run["seconds"][-1] for run in curves])
        self.rewards = {by: _binned(curves, axis, settings["goal"] is not None) for by, axis in AXES.items()}
        common = sorted(set.intersection(*(set(run["probe"][~np.isnan(run["probe"])]) for run in curves)))
        rows = [[np.argmax(run["probe"] == number) for number in common] for run in curves]
        self.probes = {
            name: np.array([run[name][picked] for run, picked in zip(curves, rows, strict=True)])
            for name in (("probe", "variance", "ratio", *AXES.values()) if common else ())
        }


def _is_tuned(hyperparams: Settings) -> bool:
    return bool(hyperparams.keys() - {*TASK_KEYS, "policy"})


def _binned(runs: list[dict[str, np.ndarray]], axis: str, is_race: bool) -> tuple[np.ndarray, np.ndarray]:
    # A run that stopped at its goal, or that was quicker, keeps its last reward. Otherwise all are cut to the shortest.
    end = (max if is_race or axis == "seconds" else min)(run[axis][-1] for run in runs) or 1.0
    centres = (np.arange(N_BINS) + 0.5) * end / N_BINS
    curves = []
    for run in runs:
        played = ~np.isnan(run["reward"])
        rows = played & (run[axis] <= end)
        bins = np.clip((run[axis][rows] * N_BINS / end).astype(int), 0, N_BINS - 1)
        counts = np.bincount(bins, run["episodes"][rows], N_BINS)
        totals = np.bincount(bins, run["episodes"][rows] * run["reward"][rows], N_BINS)
        filled = counts > 0
        if filled.any():
            curves.append(np.interp(centres, centres[filled], totals[filled] / counts[filled]))
        else:
            curves.append(np.full(N_BINS, run["reward"][played][0]))
    return centres, np.array(curves)


class TaskResults:
    """These results sum up every method's runs on one task.

    :ivar tuned: whether our methods took tuned settings from a packaged file
    :ivar rules: each rule's return in each held-out scenario
    :ivar notes: what a reader of the table should know
    """

    def __init__(self, folder: StudyFolder) -> None:
        manifest = folder.manifest()
        runs = folder.runs()
        self.path = folder.path
        self.settings = manifest["settings"]
        self.methods = {name: MethodResults(name, stored, manifest) for name, stored in runs.items()}
        self.rules = {name: np.array(returns) for name, returns in manifest["evaluation"]["rules"].items()}
        entries = [entry for name, entry in manifest["origins"].get("files", {}).items() if name in ALGORITHMS]
        self.tuned = any(map(_is_tuned, entries)) and any(each.algo in ALGORITHMS for each in self.methods.values())
        self.versions = {str(run.facts["versions"]) for stored in runs.values() for run in stored}
        self.notes = [f"Left out, as a copy: {path}" for path in sorted(folder.ignored)]
        self.notes += _doubts(folder.path, self.settings["env"], runs)

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = {name: {"label": str(each.label), **summarize(each.by_seed)} for name, each in self.methods.items()}
        for name, returns in self.rules.items():
            rows[name] = {"label": f"Rule ({name})", "seeds": 0, "eval_reward": returns.mean()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _doubts(folder: Path, env_id: str, runs: dict[str, list[StoredRun]]) -> Iterator[str]:
    """Yield a sentence on each method that played another task or could not be judged, and on each copied file."""
    seen: dict[int, str] = {}
    for method, stored in runs.items():
        own_task = stored[0].facts.get("own_task")
        if own_task:
            yield f"{method} played another task than the study's: its {', '.join(own_task)} differs."
        errors = {facts["seed"]: facts["eval_error"] for facts, _ in stored if "eval_error" in facts}
        if errors:
            yield (
                f"{method} has no held-out reward on {env_id}, since {len(errors)} of its runs could not be judged. "
                f"Seed {min(errors)} met {errors[min(errors)]}"
            )
        # No two runs take the same seconds, so two files that agree throughout are one run.
        for facts, curves in stored:
            name = f"{method}/seed-{facts['seed']}.csv"
            first = seen.setdefault(hash(curves.to_numpy().tobytes()), name)
            if first != name:
                yield f"In {folder / 'runs'}, {name} and {first} are the same file. Delete the copy to run it again."


class Study:
    """A study holds everything that tables and figures are made from.

    :param tasks: read only these
    :param out: where its tables and figures go: by default its own folder, or ``subset`` there with ``tasks``
    :ivar tasks: the tasks that have a finished run
    :ivar against: the method or rule that paired differences are taken from; the first, until another is set
    :ivar scores: None for a study of one task
    """

    def __init__(self, path: str | Path, tasks: Sequence[str] | None = None, out: str | Path | None = None) -> None:
        root = StudyFolder(path)
        self.path = root.path
        settings = root.settings()
        listed = root.tasks()
        if tasks is not None:
            listed = _chosen(listed, tasks, self.path)
            out = out or self.path / "subset"
        if out and StudyFolder(out).exists():
            raise ValueError(f"{out} holds a study, whose own tables would be lost. Choose another folder.")
        self.out = StudyFolder(out).path if out else self.path
        folders = {settings["env"]: root} if listed is None else {task: root.task(task) for task in listed}
        read = {task: TaskResults(folder) for task, folder in folders.items() if folder.exists()}
        self.tasks = {task: results for task, results in read.items() if results.methods}
        self._name_rows()
        self.methods = methods.in_order(name for task in self.tasks.values() for name in task.methods)
        self.against = next(iter(self.methods), "")
        self.labels = {name: self._label(name) for name in self.methods}
        self.rule_labels = {name: f"Rule ({name})" for task in self.tasks.values() for name in task.rules}
        self.notes = [note for task in read.values() for note in task.notes]
        self.notes += [f"Left out, with no finished run: {task}" for task in listed or () if task not in self.tasks]
        self.scores = None
        if listed is not None and self.tasks:
            finals = {
                task: {name: method.by_seed["final_reward"].to_numpy() for name, method in results.methods.items()}
                for task, results in self.tasks.items()
            }
            starts = {
                task: float(np.mean([method.first_reward for method in results.methods.values()]))
                for task, results in self.tasks.items()
            }
            self.scores = NormalizedScores(finals, starts, settings.get("scale", {}), settings.get("scale_source", ""))

    def set_against(self, name: str) -> None:
        self.against = methods.find_row(name, [*self.methods, *self.rule_labels])

    def reported_apart(self) -> list[TaskResults]:
        """Return the tasks whose own folders get tables and a figure. A report that goes elsewhere has none."""
        return list(self.tasks.values()) if self.scores and self.out == self.path else []

    def _name_rows(self) -> None:
        """Give each row its label. Where tasks have different recipes under one name, the earliest keeps it."""
        by_row: dict[str, set[int]] = defaultdict(set)
        by_family: dict[str, set[int]] = defaultdict(set)
        for task in self.tasks.values():
            for row, method in task.methods.items():
                if method.recipe_version and method.algo in ALGORITHMS:
                    by_row[row].add(method.recipe_version)
                    by_family[methods.family(method.algo)].add(method.recipe_version)
        for task in self.tasks.values():
            rows = {}
            for row, method in task.methods.items():
                version = method.recipe_version
                remark = method.tuning
                if version and method.algo in ALGORITHMS:
                    remark = f"recipe {version}" if len(by_family[methods.family(method.algo)]) > 1 else None
                    row = methods.row_name(row, version) if version > min(by_row[row]) else row
                method.label = methods.label(methods.method_of(row), method.algo, method.hyperparams, remark)
                rows[row] = method
            task.methods = rows
            counts = Counter(method.label for method in rows.values())
            for row, method in rows.items():
                if counts[method.label] > 1:
                    method.label = replace(method.label, name=methods.method_of(row))

    def seconds(self, name: str) -> float:
        """Return how long a run of a method took, on average over the tasks."""
        return float(np.mean([task.methods[name].seconds for task in self.tasks.values()]))

    def _label(self, row: str) -> str:
        """Return a method's label on all tasks. A detail that holds on only some says on how many."""
        found = [task.methods[row].label for task in self.tasks.values() if row in task.methods]
        counts = Counter(detail for label in found for detail in label.details)
        details = [
            detail if n == len(found) else f"{detail} on {n} of {len(found)} tasks" for detail, n in counts.items()
        ]
        return str(replace(found[0], details=tuple(details), name=max(label.name for label in found)))


def _chosen(listed: list[str] | None, tasks: Sequence[str], path: Path) -> list[str]:
    if listed is None:
        raise ValueError(f"{path} is a study of one task, so there are none to choose among.")
    typed = [tasks] if isinstance(tasks, str) else tasks
    # A study stores module:Id as the id alone.
    chosen = list(dict.fromkeys(task if task in listed else str(task).rpartition(":")[2] for task in typed))
    if not chosen:
        raise ValueError(f"Name at least one of the study's tasks: {', '.join(listed)}.")
    for task in chosen:
        if task not in listed:
            raise ValueError(f"{path} has no task {task!r}. {checks.suggestion(str(task), listed)}")
    return chosen
