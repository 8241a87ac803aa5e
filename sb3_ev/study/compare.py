"""This module runs the paper's experiment on one task or many: the same seeds for each method, then the report."""

import math
import numbers
import sys
from collections.abc import Callable, Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import pandas as pd
from tqdm import tqdm

from sb3_ev import zoo
from sb3_ev.algorithms.common.description import Settings
from sb3_ev.evaluation.actors import imported
from sb3_ev.study.methods import DEFAULT_METHODS, Variant, choose, find_row
from sb3_ev.study.planning.plan import Command, SharedSettings, TaskPlan
from sb3_ev.study.planning.settings import blamed_on
from sb3_ev.study.report.figures import check_figure_options, plot
from sb3_ev.study.report.tables import entropy_note, report
from sb3_ev.study.running import executors
from sb3_ev.study.running.run import Run, prepared
from sb3_ev.study.stats.differences import of_study
from sb3_ev.study.stats.results import Study
from sb3_ev.study.storage.folder import StudyFolder
from sb3_ev.study.storage.task_folders import Scale, TaskFolders
from sb3_ev.support import checks, extras
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo.config.settings import check_device
from sb3_ev.zoo.config.spelling import check_env_id

_MOST_SEEDS = 10_000
_MOST_PROBE_EPISODES = 100_000
_HIGHEST_SEED = 2**32 - 1  # NumPy's global generator takes no more.


@dataclass(frozen=True)
class Comparison:
    """A comparison holds what ``compare`` found.

    :ivar summary: a row for each method and rule in the folder, as in ``summary.csv``
    :ivar failures: the error of each run that failed, by method and seed; across tasks, by task, method and seed
    :ivar figures: the paths of the figures
    :ivar scores: across tasks, each method's mean score on each task, as in ``scores.csv``
    :ivar differences: each method against one other, seed by seed, as in ``differences.csv``; None with one method
    """

    summary: pd.DataFrame
    failures: dict[tuple[str | int, ...], str]
    figures: list[Path]
    scores: pd.DataFrame | None = None
    differences: pd.DataFrame | None = None


def compare(
    env: str | Sequence[str],
    methods: Sequence[str | Variant] = DEFAULT_METHODS,
    *,
    seeds: int | Iterable[int] = 10,
    n_timesteps: int | None = None,
    out: str | Path = "study",
    conf_file: str | Path | None = None,
    hyperparams: Settings | None = None,
    probes: int = 10,
    probe_episodes: int = 50,
    eval_episodes: int | None = None,
    rule: str | Callable | Sequence[str | Callable] = (),
    goal: float | None = None,
    scale: Scale | None = None,
    against: str | None = None,
    by: str | None = None,
    formats: Sequence[str] = ("png",),
    jobs: int = 1,
    scheduler: str | None = None,
    device: str = "auto",
    gym_packages: Sequence[str] = (),
) -> Comparison:
    """Train each method on each task and seed, store the curves in ``out``, print tables and draw the figures.

    Runs that ``out`` already holds are not repeated.

    :param env: a Gymnasium id, or several
    :param methods: names such as ``evv``, ``evac``, ``sb3-ppo`` and ``sb3-sac-defaults``, or ``Variant`` objects
    :param seeds: a count, for seeds from 0, or the seeds themselves
    :param n_timesteps: each run's budget, if not the file's
    :param out: the study's folder
    :param conf_file: a Zoo hyperparameter file or the name of a packaged one; by default the tuned files
    :param hyperparams: settings that replace the file's
    :param probes: measure the gradient's variance at the start and this many times more; 0 never does
    :param probe_episodes: the episodes of each measurement
    :param eval_episodes: the held-out scenarios that give each run its ``eval_reward``; by default 50
    :param rule: a function from an observation to an action, its ``module:function``, or a list. Each gets a row.
    :param goal: on one task, end a run when its last 20 training episodes average this, and report how soon
    :param scale: for each task, the rewards that score 0 and 100: a YAML file, or a mapping from task to pair
    :param against: the method or rule that paired differences are taken from; by default the table's first
    :param by: draw the figures by ``"step"``, ``"update"`` or ``"second"``
    :param formats: the figures' formats: any of ``"png"``, ``"pdf"`` and ``"svg"``
    :param jobs: the number of local processes
    :param scheduler: the address of a Dask scheduler, to run there instead
    :param device: where the networks run, such as ``"cpu"`` or ``"cuda"``
    :param gym_packages: modules to import first, here and on every worker
    """
    zoo.register()
    jobs = _check_jobs(jobs, scheduler)
    seed_list = _seed_list(seeds)
    check_figure_options(by, formats)
    env_ids, packages = _find_tasks(env, gym_packages)
    task_folders = TaskFolders(StudyFolder(out), env_ids, scale)
    folders = task_folders.folders
    if goal is not None and task_folders.across_tasks:
        raise ValueError(
            "goal ends runs early at one task's reward, so their final rewards cannot be scored across tasks. "
            "Leave it out, or race on each task in a folder of its own."
        )

    shared = SharedSettings(list(folders.values()))
    chosen = choose([methods] if isinstance(methods, str | Variant) else methods, shared.variants)
    overrides = (hyperparams or {}) | ({} if n_timesteps is None else {"n_timesteps": n_timesteps})
    measuring = _measuring(probes, probe_episodes, goal)
    rules = {} if rule is None else _named_rules(rule)
    command = Command(chosen, conf_file, overrides, measuring, eval_episodes, rules, packages, check_device(device))
    plans = [TaskPlan(env_id, folders[env_id], command, shared) for env_id in env_ids]
    if against:
        rows = {facts["method"] for facts in shared.runs} | {run.method for plan in plans for run in plan.runs}
        rows |= {name for plan in plans for name in plan.manifest["evaluation"]["rules"]}
        against = find_row(against, rows)
    notes = [note for plan in plans for note in (*plan.notes(), entropy_note({run.method: run for run in plan.runs}))]
    for note in filter(None, dict.fromkeys(notes)):
        print(note, file=sys.stderr)
    # Seed by seed, so that an interrupted study is a smaller fair one.
    runs = [replace(run, seed=seed) for seed in seed_list for plan in plans for run in plan.runs]
    waiting = [run for run in runs if not folders[run.env].is_done(run.method, run.seed)]
    for run in {(run.env, run.method): run for run in waiting}.values():
        # A bad task or setting fails before anything is written. A cluster may have a device that this machine lacks.
        trial = replace(run, device="cpu") if scheduler else run
        with blamed_on(f"{run.method} cannot run on {run.env}"), prepared(trial):
            pass

    with task_folders.claimed():
        for plan in plans:
            plan.folder.write_manifest(plan.manifest)
        failed = _execute(folders, waiting, len(runs), jobs, scheduler)
    failures: dict[tuple[str | int, ...], str] = {
        key if task_folders.across_tasks else key[1:]: error for key, error in failed.items()
    }

    study = Study(out)
    if against and against in study.labels | study.rule_labels:  # Its runs may all have failed.
        study.set_against(against)
    try:
        summary = report(study)
    finally:  # A table that is open in a spreadsheet keeps no figure from being drawn.
        figures = plot(study, by, formats) if study.tasks else []
    return Comparison(summary, failures, figures, study.scores.by_task() if study.scores else None, of_study(study))


def _check_jobs(jobs: int, scheduler: str | None) -> int:
    jobs = checks.count("jobs", jobs)
    if scheduler:
        extras.require("dask", "A study on a cluster")
        if jobs > 1:
            raise ValueError("With a scheduler, its workers set how many runs go at once. Leave jobs out.")
    return jobs


def _measuring(probes: int, probe_episodes: int, goal: float | None) -> Settings:
    if goal is not None and not (isinstance(goal, numbers.Real) and math.isfinite(goal)):
        raise ValueError(f"goal must be a finite reward, not {goal!r}.")
    if checks.count("probe_episodes", probe_episodes, least=2) > _MOST_PROBE_EPISODES:
        raise ValueError(f"probe_episodes must be {_MOST_PROBE_EPISODES:,} or less, not {probe_episodes}.")
    return {
        "probes": checks.count("probes", probes, least=0),
        "probe_episodes": int(probe_episodes),
        "goal": None if goal is None else float(goal),
    }


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    each = seeds if isinstance(seeds, Iterable) else range(checks.count("seeds", seeds))
    listed = [checks.count("A seed", seed, least=0) for seed in islice(each, _MOST_SEEDS + 1)]
    if not listed:
        raise ValueError("seeds is empty. Give a count, or one seed or more.")
    if len(listed) > _MOST_SEEDS:
        raise ValueError(
            f"seeds asks for more than {_MOST_SEEDS:,} runs of each method. It says how many seeds, not which: "
            "for one chosen seed, write --seeds 1 --first-seed N."
        )
    if max(listed) > _HIGHEST_SEED:
        raise ValueError(f"The seeds reach {max(listed)}, and none may pass {_HIGHEST_SEED}. Lower --first-seed.")
    return list(dict.fromkeys(listed))


def _find_tasks(env: str | Sequence[str], gym_packages: Sequence[str]) -> tuple[list[str], tuple[str, ...]]:
    """Return the ids and the modules that register them. An id may start with ``module:``."""
    typed = list(env) if isinstance(env, Iterable) and not isinstance(env, str) else [env]
    if not typed or not all(isinstance(each, str) for each in typed):
        raise TypeError(f"env must be a Gymnasium id or a list of them, not {env!r}. Use gymnasium.register.")
    packages = [gym_packages] if isinstance(gym_packages, str) else list(gym_packages)
    env_ids = [check_env_id(each, packages) for each in typed]
    packages += [each.partition(":")[0] for each, env_id in zip(typed, env_ids, strict=True) if each != env_id]
    return list(dict.fromkeys(env_ids)), tuple(packages)


def _named_rules(rule: object) -> dict[str, object]:
    """Return each rule by its name. The name has a colon, so no method can have it too."""
    rules: dict[str, object] = {}
    for each in rule if isinstance(rule, Sequence) and not isinstance(rule, str) else [rule]:
        if isinstance(each, str):
            name = each if ":" in each else ":".join(each.rsplit(".", 1))
            function = imported("rule", each)
        else:
            named: Any = each if hasattr(each, "__qualname__") else type(each)
            name = f"{named.__module__}:{named.__name__}"
            function = each
        if rules.setdefault(name, function) is not function:
            raise ValueError(f"Two rules are named {name}. Define each as a function with a name of its own.")
    return rules


def _execute(
    folders: dict[str, StudyFolder], runs: list[Run], n_total: int, jobs: int, scheduler: str | None
) -> dict[tuple[str, str, int], str]:
    results = executors.run_all(runs, jobs, scheduler)
    failures = {}
    with closing(results), tqdm(total=n_total, initial=n_total - len(runs), unit="run") as progress:
        for run, result in results:
            if result.error:
                failures[run.env, run.method, run.seed] = result.traceback
                where = folders[run.env].file(run.method, run.seed, "error")
                write_atomically(where, result.traceback.encode(errors="replace"))
                message = f"{run.method}, seed {run.seed} failed on {run.env}: {result.error}\nSee {where}"
                progress.write(message, sys.stderr)
            else:
                folders[run.env].store(result.facts, result.rows)
            progress.update()
    return failures
