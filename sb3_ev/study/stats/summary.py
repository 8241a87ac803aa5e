"""This module gives a few numbers per method on one task, with intervals over the seeds."""

import math
from collections.abc import Callable, Iterable
from typing import SupportsFloat

import numpy as np
import pandas as pd

from sb3_ev.study.stats.intervals import Interval, of_mean, of_median
from sb3_ev.study.storage.folder import StoredRun, StudySettings

#: The share of a run that counts as its start, and as its end.
END_SHARE = 0.1

#: Each figure: its heading, and how it is taken across the seeds.
FIGURES: dict[str, tuple[str, Callable[[np.ndarray], Interval]]] = {
    "eval_reward": ("held-out reward", of_mean),
    "final_reward": ("final reward", of_mean),
    "mean_reward": ("mean reward", of_mean),
    "ratio": ("reduction ratio", of_median),
    "us_per_step": ("us per step", of_median),
    "goal_steps": ("steps to goal", of_median),
    "goal_seconds": ("seconds to goal", of_median),
}


def default_axis(settings: StudySettings) -> str:
    """The column that the study's budget is counted in."""
    return "update" if settings["hyperparams"].get("max_updates") else "timesteps"


def columns(run: StoredRun) -> dict[str, np.ndarray]:
    """A run's curves as arrays, which cost far less than a DataFrame over thousands of runs."""
    return dict(zip(run.curves.columns, run.curves.to_numpy().T, strict=True))


def run_figures(run: StoredRun, settings: StudySettings) -> dict[str, float]:
    curves = columns(run)
    played = ~np.isnan(curves["reward"])
    when, episodes, rewards = (curves[name][played] for name in (default_axis(settings), "episodes", "reward"))
    final = when >= (1 - END_SHARE) * when[-1]
    early = when <= max(when[0], END_SHARE * when[-1])
    late_ratios = curves["ratio"][(curves["probe"] > settings["probes"] / 2) & ~np.isnan(curves["ratio"])]
    steps, seconds = curves["timesteps"][-1], curves["seconds"][-1]
    figures = {
        "early_reward": np.average(rewards[early], weights=episodes[early]),
        "final_reward": np.average(rewards[final], weights=episodes[final]),
        "mean_reward": np.average(rewards, weights=np.diff(when, prepend=-1e-9)),
        "ratio": np.median(late_ratios) if len(late_ratios) else math.nan,
        "us_per_step": 1e6 * seconds / steps,
    }
    if settings["goal"] is not None:
        figures["goal_steps"] = steps if run.facts["reached_goal"] else math.inf
        figures["goal_seconds"] = seconds if run.facts["reached_goal"] else math.inf
    return figures


def summarize(by_seed: pd.DataFrame) -> dict[str, float]:
    """One method's row, from its runs' figures. Each figure has ``_low`` and ``_high`` for its interval."""
    row: dict[str, float] = {"seeds": len(by_seed)}
    for name in by_seed.columns.intersection(FIGURES):
        known = by_seed[name].dropna()
        interval = FIGURES[name][1](known.to_numpy()) if len(known) else [math.nan] * 3
        row |= with_ends(name, interval)
    row |= {"worst_reward": by_seed["final_reward"].min(), "reward_spread": by_seed["final_reward"].std()}
    if "goal_steps" in by_seed:
        row["reached_goal"] = int(np.isfinite(by_seed["goal_steps"]).sum())
    return row


def with_ends(name: str, interval: Iterable[SupportsFloat]) -> dict[str, float]:
    return dict(zip((name, f"{name}_low", f"{name}_high"), map(float, interval), strict=True))
