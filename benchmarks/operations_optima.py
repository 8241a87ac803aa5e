"""The optimum of each operations task, by dynamic programming on a grid: python benchmarks/operations_optima.py

It writes docs/summaries/operations-optima.csv, from which ``score`` takes its two ends.
"""

from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from operations_tasks import TASKS
from scipy import special
from scipy.stats import qmc

OPTIMA = Path(__file__).parents[1] / "docs" / "summaries" / "operations-optima.csv"
#: An endless task is judged far beyond the time limit of its training.
LONG_EPISODES = (60, 2000)
JUDGED_STEPS = 200_000


def judge(task, act):
    """The mean return on fixed episodes, or an endless task's mean reward. ``act`` gets states, a row per variable."""
    n_episodes, length = LONG_EPISODES if task.is_endless else (JUDGED_STEPS // task.horizon, task.horizon)
    generator = np.random.default_rng(2024)
    state = [np.full(n_episodes, float(each)) for each in task.start]
    is_running = np.ones(n_episodes, bool)
    total = 0.0
    for time in range(length):
        noise = task.noise(generator.random((len(task.noises), n_episodes)))
        actions = np.reshape(act(state, time), (n_episodes, -1)).T.astype(float)
        state, rewards, has_ended = task.move(np, state, actions, noise, time)
        total += np.mean(rewards * is_running)
        is_running &= np.logical_not(has_ended)
    return total / length if task.is_endless else total


def score(name, predict):
    """100 minus the gap to the optimum in percent: of its size, or of its gain over the best constant if that is less.

    :param predict: from a batch of observations to their actions
    """
    task = TASKS[name]()

    def act(state, time):
        return predict(np.stack(np.broadcast_arrays(*task.observe(state, time)), 1).astype(np.float32))

    constant, optimum = _optima().loc[name]
    return 100 - 100 * (optimum - judge(task, act)) / min(optimum - constant, abs(optimum))


@cache
def _optima():
    return pd.read_csv(OPTIMA, index_col="task")


def corners(grid, state):
    """The flat indices and the weights of a multilinear reading, which goes on straight beyond the grid."""
    sides = []
    stride = 1
    for (least, most, n_points), values in zip(reversed(grid), reversed(state), strict=True):
        places = (np.asarray(values) - least) / (most - least) * (n_points - 1)
        below = np.clip(places, 0, n_points - 2).astype(int)
        sides.append([(stride * below, 1 - places + below), (stride * (below + 1), places - below)])
        stride *= n_points
    for corner in product(*sides):
        indices, weights = zip(*corner, strict=True)
        yield sum(indices), np.prod(np.broadcast_arrays(*weights), 0)


def choices(task):
    """The actions that the solver tries, a row for each. A wide range gets as many again in its lowest fifth."""
    if isinstance(task.actions, int):
        return np.arange(task.actions, dtype=float)[:, None]
    if len(task.actions) > 1:
        return np.array(list(product(*(np.linspace(*bounds, 11) for bounds in task.actions))))
    low, high = task.actions[0]
    fine = np.linspace(low, low + (high - low) / 5, 21) if high >= 20 * low + 20 else []
    return np.union1d(np.linspace(low, high, 21), fine)[:, None]


def quadrature(task):
    """Evenly spread noise. Its normal parts are stretched to their true variance."""
    points = qmc.Sobol(len(task.noises), scramble=False).random(task.n_draws).T if len(task.noises) > 1 else None
    points = np.arange(task.n_draws)[None] / task.n_draws if points is None else points
    noise = task.noise(points + 0.5 / task.n_draws)
    return [row / row.std() if kind is special.ndtri else row for kind, row in zip(task.noises, noise, strict=True)]


def solve(task):
    """The returns of the best constant action and of the optimal policy."""
    axes = np.meshgrid(*(np.linspace(*axis) for axis in task.grid), indexing="ij")
    states = [axis.reshape(-1, 1) for axis in axes]
    actions = choices(task)
    noise = quadrature(task)
    values = np.zeros(len(states[0]))
    tables = {}
    for time in reversed(range(task.n_sweeps or task.horizon)):
        tables[time] = np.zeros((len(values), len(actions)))
        for column, action in enumerate(actions):
            after, rewards, has_ended = task.move(np, states, action, noise, time)
            later = sum(weights * values[indices] for indices, weights in corners(task.grid, after))
            tables[time][:, column] = (rewards + np.logical_not(has_ended) * later).mean(1)
        values = tables[time].max(1)

    def best(state, time):
        table = tables[0 if task.is_endless else time]
        return actions[sum(weights[:, None] * table[rows] for rows, weights in corners(task.grid, state)).argmax(1)]

    constants = [judge(task, lambda state, _, each=each: np.tile(each, (len(state[0]), 1))) for each in actions]
    return max(constants), judge(task, best)


if __name__ == "__main__":
    rows = {}
    for name, task_class in TASKS.items():
        rows[name] = solve(task_class())
        print(name, *np.round(rows[name], 4), flush=True)
    table = pd.DataFrame(rows, index=["best_constant", "optimum"]).T
    table.to_csv(OPTIMA, index_label="task", float_format="%.4f")
