"""A few numbers per method, with bootstrap confidence intervals over the seeds."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from rich.console import Console
from rich.table import Table, box

from sb3_ev.study.folder import StoredRun
from sb3_ev.study.methods import label

_RESAMPLES = 2000
_FINAL_SHARE = 0.1

#: Each figure: its heading, and how it is taken across the seeds.
_FIGURES: dict[str, tuple[str, Callable[..., Any]]] = {
    "final_reward": ("final reward", np.mean),
    "mean_reward": ("mean reward", np.mean),
    "ratio": ("reduction ratio", np.median),
    "us_per_step": ("us per step", np.median),
    "goal_steps": ("steps to goal", np.median),
    "goal_seconds": ("seconds to goal", np.median),
}


def bootstrap(values: ArrayLike, statistic: Callable[..., Any] = np.mean) -> tuple[Any, Any, Any]:
    """A statistic over the first axis, with its 95% percentile interval. One value gives no interval."""
    values = np.asarray(values, dtype=float)
    middle = statistic(values, axis=0)
    if len(values) < 2:
        return middle, middle * np.nan, middle * np.nan
    picks = np.random.default_rng(0).integers(len(values), size=(_RESAMPLES, len(values)))
    # "nearest" does no arithmetic on the infinite times of runs that missed the goal.
    low, high = np.percentile(statistic(values[picks], axis=1), [2.5, 97.5], axis=0, method="nearest")
    return middle, low, high


def default_axis(settings: dict[str, Any]) -> str:
    """The column that the study's budget is counted in."""
    return "update" if settings["hyperparams"].get("max_updates") else "timesteps"


def run_figures(run: StoredRun, settings: dict[str, Any]) -> dict[str, float]:
    curves, axis = run.curves, default_axis(settings)
    end, played = curves.iloc[-1], curves.dropna(subset="reward")
    final = played[played[axis] >= (1 - _FINAL_SHARE) * played[axis].iloc[-1]]
    late_ratios = curves["ratio"][curves["probe"] > settings["probes"] / 2]
    figures = {
        "final_reward": np.average(final["reward"], weights=final["episodes"]),
        "mean_reward": np.average(played["reward"], weights=np.diff(played[axis], prepend=-1e-9)),
        "ratio": late_ratios.median() if len(late_ratios) else math.nan,
        "us_per_step": 1e6 * end["seconds"] / end["timesteps"],
    }
    if settings["goal"] is not None:
        figures["goal_steps"] = end["timesteps"] if run.facts["reached_goal"] else math.inf
        figures["goal_seconds"] = end["seconds"] if run.facts["reached_goal"] else math.inf
    return figures


def summarize(runs: dict[str, list[StoredRun]], settings: dict[str, Any]) -> pd.DataFrame:
    """One row per method. Each figure has ``_low`` and ``_high`` columns for its interval."""
    rows = {}
    for method, stored in runs.items():
        by_seed = pd.DataFrame([run_figures(run, settings) for run in stored])
        row = {"label": label(method, settings["hyperparams"]), "seeds": len(stored)}
        for name, values in by_seed.items():
            known = values.dropna()
            interval = bootstrap(known, _FIGURES[str(name)][1]) if len(known) else [math.nan] * 3
            row |= dict(zip((str(name), f"{name}_low", f"{name}_high"), map(float, interval), strict=True))
        row |= {"worst_reward": by_seed["final_reward"].min(), "reward_spread": by_seed["final_reward"].std()}
        if settings["goal"] is not None:
            row["reached_goal"] = sum(run.facts["reached_goal"] for run in stored)
        rows[method] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def print_summary(summary: pd.DataFrame) -> None:
    racing = "reached_goal" in summary
    shown = ["goal_steps", "goal_seconds", "final_reward"] if racing else list(_FIGURES)[:4]
    extra = "reached_goal" if racing else "worst_reward"
    headings = ["method", "seeds", "reached goal" if racing else "worst seed", *(_FIGURES[name][0] for name in shown)]
    table = Table(*headings, box=box.MARKDOWN)
    for _, row in summary.iterrows():
        cells = [_with_interval(row[name], row[f"{name}_low"], row[f"{name}_high"]) for name in shown]
        table.add_row(row["label"], str(row["seeds"]), _rounded(row[extra]), *cells)
    Console(width=200, markup=False, highlight=False).print(table)
    print("In brackets: the 95% bootstrap interval over seeds.")


def _with_interval(middle: float, low: float, high: float) -> str:
    return _rounded(middle) if math.isnan(low) else f"{_rounded(middle)} ({_rounded(low)} to {_rounded(high)})"


def _rounded(number: float) -> str:
    if not math.isfinite(number):
        return "-" if math.isnan(number) else "never"
    return f"{number:,.0f}" if abs(number) >= 100 else f"{number:.3g}"
