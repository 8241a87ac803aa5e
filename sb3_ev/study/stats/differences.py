"""This module sets each method against one other, seed by seed.

Two runs with one seed share their environments' seeds, and often their first weights. Taking them as a pair
leaves that common luck out of the interval.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from sb3_ev.study.stats.intervals import Interval, jackknife, of_mean, of_median, with_ends
from sb3_ev.study.stats.results import AXES, MethodResults, Study, TaskResults, default_axis
from sb3_ev.study.stats.scores import NormalizedScores, interquartile_mean, mean

# Each statistic takes pairs of shape (seeds, 2, ...), with the method before the other.


def gain(pairs: np.ndarray) -> Interval:
    return of_mean(pairs[:, 0] - pairs[:, 1])


def gain_percent(pairs: np.ndarray) -> Interval:
    def percent(samples: list[np.ndarray], axis: int) -> np.ndarray:
        own, other = samples[0].mean(axis)
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.where(own == other, 0, 100 * (own - other) / abs(other))

    return jackknife([pairs], percent)


def median_quotient(pairs: np.ndarray) -> Interval:
    """Return the median quotient. It is taken on a log scale, so that swapping the methods inverts it."""
    logs = _log_quotient(pairs[:, 0], pairs[:, 1])
    # Only the two in the middle count, and infinities of both signs there are a tie.
    with np.errstate(invalid="ignore"):
        middle = np.median(logs)
    return np.exp(np.where(np.isnan(middle), 0, middle)), *of_median(np.exp(logs))[1:]


def spread_quotient(curves: np.ndarray) -> Interval:
    """Return the quotient of the spreads across seeds, averaged over the run's bins, which are the last axis."""

    def log_quotient(samples: list[np.ndarray], axis: int) -> np.ndarray:
        # Measured from one of the seeds, runs that are all alike have a spread of exactly zero.
        return _log_quotient(*(samples[0] - samples[0][:1]).std(axis).mean(-1))

    with np.errstate(over="ignore"):
        middle, low, high = np.exp(jackknife([curves], log_quotient))
    # One of two seeds alone has no spread, so two give no interval.
    return (middle, low, high) if len(curves) > 2 else (middle, middle * np.nan, middle * np.nan)


def _log_quotient(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Return the logarithm of the quotient. Two zeros, or two runs that never reached the goal, are a tie."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(first == second, 0, np.log(first) - np.log(second))


#: Each column has a heading, the runs' figure that it compares, and a statistic.
COLUMNS: dict[str, tuple[str, str, Callable[[np.ndarray], Interval]]] = {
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
    """Return the figure of both, on each seed where both have it."""
    sides = [
        pd.DataFrame(each.rewards[by][1], each.by_seed.index) if figure == "curve" else each.by_seed[figure].dropna()
        for each in (method, other)
    ]
    return np.stack([side.to_numpy() for side in sides[0].align(sides[1], join="inner", axis=0)], axis=1)


def held_out_gain(gaps: np.ndarray) -> Interval:
    """Return the mean of gaps by seed and scenario. Its interval allows for other seeds and other scenarios alike."""
    middle, _, by_seeds = of_mean(gaps.mean(1))
    by_scenarios = of_mean(gaps.mean(0))[2]
    margin = np.hypot(by_seeds - middle, by_scenarios - middle)
    return middle, middle - margin, middle + margin


def _on_scenarios(task: TaskResults, name: str, against: str) -> Interval | list[float]:
    """Return the gain on the held-out scenarios. A rule has no seeds, so it is the same beside each one."""
    own, other = (task.rules[each] if each in task.rules else task.methods[each].held_out for each in (name, against))
    if not (len(own) and len(other)):
        return [np.nan] * 3
    if name in task.rules and against in task.rules:
        return of_mean(own - other)
    gaps = pd.DataFrame(own - other).dropna()
    return held_out_gain(gaps.to_numpy()) if len(gaps) else [np.nan] * 3


def on_task(task: TaskResults, against: str) -> pd.DataFrame:
    """Return a row for each other method and rule. A race's runs end at different times, which it compares."""
    by = next(name for name, column in AXES.items() if column == default_axis(task.settings))
    columns = [name for name in COLUMNS if name.startswith("goal") == (task.settings["goal"] is not None)]
    rows = {}
    for name in task.summary.index.drop(against) if against in task.summary.index else ():
        methods = [task.methods[each] for each in (name, against) if each in task.methods]
        n_seeds = len(methods[0].by_seed.index.intersection(methods[-1].by_seed.index)) if methods else 0
        row: dict[str, object] = {"label": task.summary.loc[name, "label"], "against": against, "seeds": n_seeds}
        for column in columns:
            _, figure, statistic = COLUMNS[column]
            pairs = _pairs(methods[0], methods[1], figure, by) if len(methods) == 2 else np.empty(0)
            is_known = len(pairs) > (1 if figure == "curve" else 0)
            row |= with_ends(column, statistic(pairs) if is_known else [np.nan] * 3)
        rows[name] = row | with_ends("eval_reward", _on_scenarios(task, name, against))
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def _gain_across(statistic: Callable[..., np.ndarray], tasks: list[np.ndarray], axis: int) -> np.ndarray:
    first, second = (statistic([pairs[..., side] for pairs in tasks], axis) for side in (0, 1))
    return first - second


def _across_tasks(study: Study, scores: NormalizedScores, against: str) -> pd.DataFrame:
    """Return the differences of the aggregate scores. A method that shares no seed on some task gets none."""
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
                    column, jackknife(tasks, partial(_gain_across, statistic)) if is_complete else [np.nan] * 3
                )
            rows[name] = row
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")


def of_study(study: Study) -> pd.DataFrame | None:
    """Return None where there is nothing to compare. Across tasks the scores are of training, which rules lack."""
    if study.scores:
        against = study.against if study.against in study.methods else study.methods[0]
        return _across_tasks(study, study.scores, against) if len(study.methods) > 1 else None
    if not study.tasks or len(study.methods) + len(study.rule_labels) < 2:
        return None
    return on_task(next(iter(study.tasks.values())), study.against)
