"""A study's folder, read once and reduced task by task, so that only one task's curves are in memory."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path

import numpy as np
import pandas as pd

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.study import methods
from sb3_ev.study.stats.scores import NormalizedScores
from sb3_ev.study.stats.summary import columns, run_figures, summarize
from sb3_ev.study.storage.folder import TASK_KEYS, Manifest, StoredRun, StudyFolder, recipe_version, rules_in
from sb3_ev.support import checks

N_BINS = 25
#: The column behind each horizontal axis.
AXES = {"step": "timesteps", "update": "update", "second": "seconds"}


class MethodResults:
    """One method's runs on one task.

    :ivar label: set by its study, since it depends on the other methods
    :ivar by_seed: each run's figures
    :ivar held_out: a row for each seed that was judged, with its return in each scenario
    :ivar rewards: for each axis, the bins' centres and a row of mean rewards for each run
    :ivar probes: for each column, a row per run over the probes that all runs have
    """

    def __init__(self, name: str, runs: list[StoredRun], manifest: Manifest) -> None:
        settings = manifest["settings"]
        self.algo, self.hyperparams = runs[0].facts["algo"], runs[0].facts["hyperparams"]
        self.recipe_version = recipe_version(runs[0].facts)
        self.label = methods.Label(name)
        self._tuning = manifest.get("tuning", {}).get(name, None if _is_tuned(self.hyperparams) else "untuned")
        self.by_seed = pd.DataFrame([run_figures(run, settings) for run in runs], [run.seed for run in runs])
        judged = {run.seed: run.facts["eval_returns"] for run in runs if "eval_returns" in run.facts}
        # A mean over the other seeds alone would flatter a method that failed on some.
        if any("eval_error" in run.facts for run in runs):
            judged = {}
        self.held_out = pd.DataFrame.from_dict(judged, orient="index")
        self.by_seed["eval_reward"] = self.held_out.mean(axis=1)
        curves = [columns(run) for run in runs]
        self.first_reward = np.mean([run["reward"][~np.isnan(run["reward"])][0] for run in curves])
        self.seconds = np.mean([run["seconds"][-1] for run in curves])
        self.rewards = {by: _binned(curves, axis, settings["goal"] is not None) for by, axis in AXES.items()}
        common = sorted(set.intersection(*(set(run["probe"][~np.isnan(run["probe"])]) for run in curves)))
        rows = [[np.argmax(run["probe"] == number) for number in common] for run in curves]
        self.probes = {
            name: np.array([run[name][picked] for run, picked in zip(curves, rows, strict=True)])
            for name in (("probe", "variance", "ratio", *AXES.values()) if common else ())
        }

    def labelled(self, row: str, several_recipes: Collection[str]) -> methods.Label:
        """:param several_recipes: the families that the study has run with more than one recipe"""
        remark = self._tuning
        if self.algo in ALGORITHMS:
            remark = f"recipe {self.recipe_version}" if methods.family(self.algo) in several_recipes else None
        return methods.label(methods.method_of(row), self.algo, self.hyperparams, remark)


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
    """Every method's runs on one task.

    :ivar tuned: whether our methods took tuned settings from a packaged file
    :ivar rules: each rule's return in each held-out scenario
    :ivar notes: what a reader of the table should know
    """

    def __init__(self, folder: StudyFolder) -> None:
        manifest, runs = folder.manifest(), folder.runs()
        self.path, self.settings = folder.path, manifest["settings"]
        self.methods = {name: MethodResults(name, stored, manifest) for name, stored in runs.items()}
        self.rules = {name: np.array(returns) for name, returns in rules_in(manifest).items()}
        entries = [entry for name, entry in manifest.get("origins", {}).get("files", {}).items() if name in ALGORITHMS]
        self.tuned = any(map(_is_tuned, entries)) and any(each.algo in ALGORITHMS for each in self.methods.values())
        self.versions = {str(run.facts["versions"]) for stored in runs.values() for run in stored}
        self.notes = [f"Left out, as a copy: {path}" for path in sorted(folder.ignored)]
        self.notes += [*self._unfair(), *_twins(folder.path, runs), *_unjudged(self.settings["env"], runs)]

    def _unfair(self) -> Iterator[str]:
        for name, method in self.methods.items():
            if keys := [
                key for key in TASK_KEYS if method.hyperparams.get(key) != self.settings["hyperparams"].get(key)
            ]:
                yield f"{name} played another task than the study's: its {', '.join(keys)} differs."

    @cached_property
    def summary(self) -> pd.DataFrame:
        rows = {name: {"label": str(each.label), **summarize(each.by_seed)} for name, each in self.methods.items()}
        for name, returns in self.rules.items():
            rows[name] = {"label": _rule_label(name), "seeds": 0, "eval_reward": returns.mean()}
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _rule_label(name: str) -> str:
    return f"Rule ({name})"


def _unjudged(env_id: str, runs: dict[str, list[StoredRun]]) -> Iterator[str]:
    for method, stored in runs.items():
        errors = {run.seed: run.facts["eval_error"] for run in stored if "eval_error" in run.facts}
        if errors:
            yield (
                f"{method} has no held-out reward on {env_id}, since {len(errors)} of its runs could not be judged. "
                f"Seed {min(errors)} met {errors[min(errors)]}"
            )


def _twins(folder: Path, runs: dict[str, list[StoredRun]]) -> Iterator[str]:
    """No two runs take the same seconds, so two files that agree throughout are one run."""
    seen: dict[int, str] = {}
    for method, stored in runs.items():
        for run in stored:
            name = f"{method}/seed-{run.seed}.csv"
            if (first := seen.setdefault(hash(run.curves.to_numpy().tobytes()), name)) != name:
                yield f"In {folder / 'runs'}, {name} and {first} are the same file. Delete the copy to run it again."
                return


class Study:
    """Everything that tables and figures are made from.

    :param tasks: read only these
    :param out: where its tables and figures go: by default its own folder, or ``subset`` there with ``tasks``
    :ivar tasks: the tasks that have a finished run
    :ivar against: the method or rule that paired differences are taken from; the first, until another is set
    :ivar scores: None for a study of one task
    """

    def __init__(self, path: str | Path, tasks: Sequence[str] | None = None, out: str | Path | None = None) -> None:
        root = StudyFolder(path)
        self.path, settings, listed = root.path, root.settings(), root.tasks()
        if tasks is not None:
            listed, out = _chosen(listed, tasks, self.path), out or self.path / "subset"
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
        self.rule_labels = {name: _rule_label(name) for task in self.tasks.values() for name in task.rules}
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
        """The tasks whose own folders get tables and a figure. A report that goes elsewhere leaves them alone."""
        return list(self.tasks.values()) if self.scores and self.out == self.path else []

    def _name_rows(self) -> None:
        """Tasks that were run apart may have different recipes under one name. The earliest keeps it."""
        by_row: dict[str, set[int]] = defaultdict(set)
        by_family: dict[str, set[int]] = defaultdict(set)
        for task in self.tasks.values():
            for row, method in task.methods.items():
                if method.recipe_version and method.algo in ALGORITHMS:
                    by_row[row].add(method.recipe_version)
                    by_family[methods.family(method.algo)].add(method.recipe_version)
        several_recipes = {family for family, versions in by_family.items() if len(versions) > 1}
        for task in self.tasks.values():
            rows = {}
            for row, method in task.methods.items():
                version = method.recipe_version
                is_later = version and version > min(by_row[row], default=version)
                rows[methods.row_name(row, version) if version and is_later else row] = method
                method.label = method.labelled(row, several_recipes)
            task.methods = rows
            counts = Counter(method.label for method in rows.values())
            for row, method in rows.items():
                if counts[method.label] > 1:
                    method.label = replace(method.label, name=methods.method_of(row))

    def seconds(self, name: str) -> float:
        """How long a run of a method took, on average over the tasks."""
        return float(np.mean([task.methods[name].seconds for task in self.tasks.values()]))

    def _label(self, row: str) -> str:
        """A method's label on all tasks. What holds on only some says on how many."""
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
