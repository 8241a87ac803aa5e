"""The paper's experiment: the same settings and seeds for each method, then a table and figures."""

import importlib
import math
import sys
from collections.abc import Iterable, Sequence
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cloudpickle
import gymnasium as gym
import pandas as pd
from tqdm import tqdm

from sb3_ev import zoo
from sb3_ev.study import executors
from sb3_ev.study.figures import check_axis, plot
from sb3_ev.study.folder import StudyFolder
from sb3_ev.study.methods import DEFAULT_METHODS, is_centred, method_names, method_settings, shared_settings
from sb3_ev.study.run import Run, prepared
from sb3_ev.study.summary import print_summary, summarize
from sb3_ev.support import checks, extras
from sb3_ev.support.files import write_atomically
from sb3_ev.zoo import config


@dataclass(frozen=True)
class Comparison:
    """What ``compare`` found.

    :ivar summary: a row for each method in the folder, as in ``summary.csv``
    :ivar failures: the error of each run that failed, by method and seed
    :ivar figures: the paths of the figures
    """

    summary: pd.DataFrame
    failures: dict[tuple[str, int], str]
    figures: list[Path]


def compare(
    env: str,
    methods: Sequence[str] = DEFAULT_METHODS,
    *,
    seeds: int | Iterable[int] = 10,
    n_timesteps: int | None = None,
    out: str | Path = "study",
    conf_file: str | Path | None = None,
    hyperparams: dict[str, Any] | None = None,
    probes: int = 10,
    probe_episodes: int = 50,
    goal: float | None = None,
    by: str | None = None,
    jobs: int = 1,
    scheduler: str | None = None,
    gym_packages: Sequence[str] = (),
) -> Comparison:
    """Train each method on each seed, store the curves in ``out``, print a table and draw the figures.

    Runs that ``out`` already holds are not repeated.

    :param env: a Gymnasium id
    :param methods: ``reinforce``, ``reinforce-centred``, ``a2c``, ``evm``, ``evv`` (these three also with
        ``-centred`` or ``-uncentred``), ``sb3-ppo`` and ``sb3-a2c``
    :param seeds: a count, for seeds from 0, or the seeds themselves
    :param n_timesteps: each run's budget, if not the file's
    :param out: the study's folder
    :param conf_file: a Zoo hyperparameter file or the name of a packaged one; by default the tuned file
    :param hyperparams: settings that replace the file's
    :param probes: measure the gradient's variance at the start and this many times more; 0 never does
    :param probe_episodes: the episodes of each measurement
    :param goal: end a run when its last 20 training episodes average this, and report how soon that was
    :param by: draw the figures by ``"step"`` or by ``"update"``
    :param jobs: the number of local processes
    :param scheduler: the address of a Dask scheduler, to run there instead
    :param gym_packages: modules to import first, here and on every worker
    """
    zoo.register()
    for package in gym_packages:
        importlib.import_module(package)
    config.check_env_id(env)
    jobs = _check_options(jobs, scheduler, by, goal)
    overrides = (hyperparams or {}) | ({} if n_timesteps is None else {"n_timesteps": n_timesteps})
    shared = shared_settings(env, conf_file, overrides)
    measuring: dict[str, Any] = {
        "probes": checks.count("probes", probes, least=0),
        "probe_episodes": checks.count("probe_episodes", probe_episodes, least=2),
        "goal": None if goal is None else float(goal),
    }
    spec = gym.spec(env)
    registered = {"max_episode_steps": spec.max_episode_steps, "kwargs": spec.kwargs}
    settings = {"env": env, "registered": registered, "hyperparams": shared, **measuring}
    names = method_names([methods] if isinstance(methods, str) else methods)
    by_method = {name: method_settings(name, env, shared) for name in names}
    env_spec = cloudpickle.dumps(spec)
    # Seed by seed, so that an interrupted study is a smaller fair one.
    runs = [
        Run(name, seed, *by_method[name], env_spec, tuple(gym_packages), **measuring)
        for seed in _seed_list(seeds)
        for name in names
    ]

    folder = StudyFolder(out)
    folder.check(settings, runs)
    waiting = [run for run in runs if not folder.is_done(run)]
    for run in {run.method: run for run in waiting}.values():
        with prepared(run):  # A bad setting fails here, before anything is written.
            pass
    folder.create(settings)
    failures = _execute(folder, waiting, len(runs), jobs, scheduler)

    summary = report(folder.path)
    return Comparison(summary, failures, plot(out, by) if len(summary) else [])


def report(path: str | Path) -> pd.DataFrame:
    """Print the table of all the runs in a folder, and store it as ``summary.csv``."""
    folder = StudyFolder(path)
    settings, runs = folder.settings(), folder.runs()
    summary = summarize(runs, settings)
    if not runs:
        return summary
    write_atomically(folder.path / "summary.csv", summary.to_csv(float_format="%.6g").encode())
    print_summary(summary)
    if "reinforce-centred" not in runs and any(is_centred(name, settings["hyperparams"]) for name in runs):
        print("The centred methods may owe their gain to centring alone. Add reinforce-centred to tell.")
    if len({str(run.facts["versions"]) for stored in runs.values() for run in stored}) > 1:
        print("The runs were made with different package versions. Each run's JSON file lists its own.")
    return summary


def _check_options(jobs: int, scheduler: str | None, by: str | None, goal: float | None) -> int:
    jobs = checks.count("jobs", jobs)
    if scheduler:
        extras.require("dask", "A study on a cluster")
        if jobs > 1:
            raise ValueError("With a scheduler, its workers set how many runs go at once. Leave jobs out.")
    check_axis(by)
    if goal is not None and not math.isfinite(goal):
        raise ValueError(f"goal must be a finite reward, not {goal}.")
    return jobs


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(checks.count("seeds", seeds)))
    listed = list(dict.fromkeys(checks.count("A seed", seed, least=0) for seed in seeds))
    if not listed:
        raise ValueError("seeds is empty. Give a count, or one seed or more.")
    return listed


def _execute(
    folder: StudyFolder, runs: list[Run], n_total: int, jobs: int, scheduler: str | None
) -> dict[tuple[str, int], str]:
    if scheduler and runs:
        results = executors.on_dask(runs, scheduler)
    else:
        results = executors.in_local_processes(runs, jobs) if jobs > 1 else executors.in_this_process(runs)
    failures = {}
    with closing(results), tqdm(total=n_total, initial=n_total - len(runs), unit="run") as progress:
        for run, result in results:
            folder.store(run, result)
            if result.error:
                failures[run.method, run.seed] = result.error
                cause = result.error.strip().splitlines()[-1]
                progress.write(
                    f"{run.method}, seed {run.seed} failed: {cause} See {folder.file(run, 'error')}", sys.stderr
                )
            progress.update()
    return failures
