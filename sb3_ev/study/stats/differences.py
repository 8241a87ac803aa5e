"""Each method against one other, seed by seed.

Two runs with one seed share their environments' seeds, and often their first weights. Resampling them as a pair
leaves that common luck out of the interval.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from sb3_ev.study.stats.intervals import bootstrap, stratified
from sb3_ev.study.stats.results import AXES, MethodResults, Study, TaskResults
from sb3_ev.study.stats.scores import NormalizedScores, interquartile_mean, mean
from sb3_ev.study.stats.summary import default_axis, with_ends

# Each statistic takes pairs of shape (..., seeds, 2), with the method before the other, and the axis of the seeds.


def gain(pairs: np.ndarray, axis: int) -> np.ndarray:
    return (pairs[..., 0] - pairs[..., 1]).mean(axis)


def gain_percent(pairs: np.ndarray, axis: int) -> np.ndarray:
    difference = gain(pairs, axis)
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(difference == 0, 0, 100 * difference / np.abs(pairs[..., 1].mean(axis)))


def median_quotient(pairs: np.ndarray, axis: int) -> np.ndarray:
    """The median on a log scale, so that swapping the methods inverts it."""
    logs = _log_quotient(pairs[..., 0], pairs[..., 1])
    # Only the two in the middle count, and infinities of both signs there are a tie.
    with np.errstate(invalid="ignore"):
        middle = np.median(logs, axis)
    return np.exp(np.where(np.isnan(middle), 0, middle))


def spread_quotient(curves: np.ndarray, axis: int) -> np.ndarray:
    """Of the standard deviation across seeds, averaged over the run. The curves have their bins as a last axis."""
    # Measured from one of the seeds, a resample that only repeats it has a spread of exactly zero.
    spreads = (curves - curves.take([0], axis)).std(axis).mean(-1)
    return np.exp(_log_quotient(spreads[..., 0], spreads[..., 1]))


def _log_quotient(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two zeros, or two runs that never reached the goal, are a tie."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(first == second, 0, np.log(first) - np.log(second))


#: Each column: its heading, the runs' figure that it compares, and how.
COLUMNS: dict[str, tuple[str, str, Callable[[np.ndarray, int], np.ndarray]]] = {
    "early_reward": ("early reward", "early_reward", gain),
    "mean_reward": ("mean reward", "mean_reward", gain),
    "final_reward": ("final reward", "final_reward", gain),
    "final_percent": ("final reward, %", "final_reward", gain_percent),
    "spread": ("spread, times", "curve", spread_quotient),
    "ratio": ("reduction ratio, times", "ratio", median_quotient),
    "goal_steps": ("steps to goal, times", "goal_steps", median_quotient),
    "goal_seconds": ("seconds to goal, times", "goal_seconds", median_quotient),
}


def _pairs(method: MethodResults, other: MethodResults, figure: str, by: str = "step") -> np.ndarray:
    """The figure of both, on each seed where both have it."""
    sides = [
        pd.DataFrame(each.rewards[by][1], each.by_seed.index) if figure == "curve" else each.by_seed[figure].dropna()
        for each in (method, other)
    ]
    return np.stack([side.to_numpy() for side in sides[0].align(sides[1], join="inner", axis=0)], axis=1)


def on_task(task: TaskResults, against: str) -> pd.DataFrame:
    """A row for each other method. The runs of a race end at different times, so it compares only those times."""
    by = next(name for name, column in AXES.items() if column == default_axis(task.settings))
    columns = [name for name in COLUMNS if name.startswith("goal") == (task.settings["goal"] is not None)]
    rows = {}
    for name, method in task.methods.items():
        if name != against and (other := task.methods.get(against)):
            n_seeds = len(method.by_seed.index.intersection(other.by_seed.index))
            row: dict[str, object] = {"label": str(method.label), "against": against, "seeds": n_seeds}
            for column in columns:
                _, figure, statistic = COLUMNS[column]
                pairs = _pairs(method, other, figure, by)
                is_known = len(pairs) > (1 if figure == "curve" else 0)
                row |= with_ends(column, bootstrap(pairs, statistic) if is_known else [np.nan] * 3)
            rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _gain_across(statistic: Callable[..., np.ndarray], tasks: list[np.ndarray], axis: int) -> np.ndarray:
    first, second = (statistic([pairs[..., side] for pairs in tasks], axis) for side in (0, 1))
    return first - second


def _across_tasks(study: Study, scores: NormalizedScores, against: str) -> pd.DataFrame:
    """The differences of the aggregate scores. A method that shares no seed on some task gets none."""
    rows = {}
    for name in study.methods:
        if name != against:
            tasks = [
                scores.of(env_id, _pairs(task.methods[name], task.methods[against], "final_reward"))
                for env_id, task in study.tasks.items()
                if {name, against} <= task.methods.keys()
            ]
            is_complete = sum(len(pairs) > 0 for pairs in tasks) == len(study.tasks)
            row: dict[str, object] = {"label": study.labels[name], "against": against, "pairs": sum(map(len, tasks))}
            for column, statistic in (("iqm", interquartile_mean), ("mean", mean)):
                row |= with_ends(
                    column, stratified(tasks, partial(_gain_across, statistic)) if is_complete else [np.nan] * 3
                )
            rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def of_study(study: Study) -> pd.DataFrame | None:
    """None where there is no other method."""
    if len(study.methods) < 2:
        return None
    if study.scores:
        return _across_tasks(study, study.scores, study.against)
    return on_task(next(iter(study.tasks.values())), study.against)
