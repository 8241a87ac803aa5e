"""This module scores runs across tasks, after Agarwal and others (2021).

Each statistic takes one array of runs per task, and the axis that they lie along. Every task counts the same,
however many runs it has.
"""

from collections.abc import Mapping, Sequence
from functools import cached_property
from itertools import permutations

import numpy as np
import pandas as pd

from sb3_ev.study.methods import in_order
from sb3_ev.study.stats.intervals import Interval, jackknife, of_chance, with_ends


def mean(tasks: list[np.ndarray], axis: int) -> np.ndarray:
    return np.mean([runs.mean(axis) for runs in tasks], axis=0)


def interquartile_mean(tasks: list[np.ndarray], axis: int) -> np.ndarray:
    """Return the mean of the middle half of all runs. With equal counts it is SciPy's ``trim_mean`` at 0.25."""
    scores = np.moveaxis(np.concatenate(tasks, axis), axis, -1)
    weights = np.concatenate([np.full(runs.shape[axis], 1 / runs.shape[axis] / len(tasks)) for runs in tasks])
    cut = (len(weights) // 4) / len(weights)
    order = scores.argsort(-1)
    kept = np.diff(weights[order].cumsum(-1).clip(cut, 1 - cut), prepend=cut)
    return (np.take_along_axis(scores, order, -1) * kept).sum(-1) / (1 - 2 * cut)


def improvement(samples: list[np.ndarray], axis: int) -> np.ndarray:
    """Return the chance that a run of one method beats a run of another on a random task. A tie counts half.

    :param samples: the first method's tasks, then the second's. The runs lie along the last axis.
    """
    n_tasks = len(samples) // 2
    chances = []
    for first, second in zip(samples[:n_tasks], samples[n_tasks:], strict=True):
        ours = first[..., :, None]
        theirs = second[..., None, :]
        margin = np.count_nonzero(ours > theirs, axis=(-2, -1)) - np.count_nonzero(ours < theirs, axis=(-2, -1))
        chances.append(0.5 + margin / (2 * first.shape[axis] * second.shape[axis]))
    return np.mean(chances, axis=0)


def mean_interval(tasks: list[np.ndarray]) -> Interval:
    return jackknife(tasks, mean)


def share_above(thresholds: np.ndarray, tasks: list[np.ndarray]) -> Interval:
    """Return the performance profile: the share of runs that score above each threshold."""
    return of_chance(mean([runs[:, None] > thresholds for runs in tasks], 0), list(map(len, tasks)))


class NormalizedScores:
    """A score is a run's final reward on its task's line from 0 to 100.

    :param finals: by task and method, each run's final reward
    :param starts: by task, the mean reward of the untrained policies
    :param given: by task, the rewards that score 0 and 100. A task without takes them from its runs.
    :ivar runs: the scores by method and task
    :ivar complete: the methods that have a run on every task. Only they can be set against each other.
    """

    def __init__(
        self,
        finals: dict[str, dict[str, np.ndarray]],
        starts: Mapping[str, float],
        given: Mapping[str, Sequence[float]],
        source: str,
    ) -> None:
        self.scale: dict[str, tuple[float, float, str]] = {}
        for task, by_method in finals.items():
            rewards = np.concatenate(list(by_method.values()))
            own = (min(starts[task], rewards.min()), rewards.max(), "this study")
            self.scale[task] = (given[task][0], given[task][1], source) if task in given else own
        self.runs = {
            name: {task: self.of(task, by_method[name]) for task, by_method in finals.items() if name in by_method}
            for name in in_order(name for by_method in finals.values() for name in by_method)
        }
        self.complete = [name for name, tasks in self.runs.items() if len(tasks) == len(finals)]

    def of(self, task: str, rewards: np.ndarray) -> np.ndarray:
        low, high, _ = self.scale[task]
        return 100 * (rewards - low) / ((high - low) or 1.0)

    def by_task(self) -> pd.DataFrame:
        """Return each method's mean score on each task."""
        means = {name: {task: runs.mean() for task, runs in tasks.items()} for name, tasks in self.runs.items()}
        return pd.DataFrame(means, index=list(self.scale)).rename_axis("task")

    @cached_property
    def aggregates(self) -> pd.DataFrame:
        rows = {}
        for name, tasks in self.runs.items():
            row: dict[str, float] = {"tasks": len(tasks), "runs": sum(map(len, tasks.values()))}
            for column, statistic in (("iqm", interquartile_mean), ("mean", mean)):
                interval = jackknife(list(tasks.values()), statistic) if name in self.complete else [np.nan] * 3
                row |= with_ends(column, interval)
            rows[name] = row
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("method")

    @cached_property
    def improvements(self) -> pd.DataFrame:
        """This table has the probability that the first beats the second, for each ordered pair of methods."""
        rows = []
        for first, second in permutations(self.complete, 2):
            chance = improvement([*self.runs[first].values(), *self.runs[second].values()], 0)
            # The chance varies no more than a share of the smaller sample would (Birnbaum and Klose's bound).
            counts = [min(len(runs), len(self.runs[second][task])) for task, runs in self.runs[first].items()]
            rows.append([first, second, *map(float, of_chance(chance, counts))])
        columns = ["method", "over", "probability", "probability_low", "probability_high"]
        return pd.DataFrame(rows, columns=columns).set_index(["method", "over"])
