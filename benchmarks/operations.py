"""Untuned methods on the operations tasks: python benchmarks/operations.py [--tasks tuned unseen inventory] ...

Each finished run is a row of docs/summaries/operations.csv. The command resumes, and copies of it share the runs.
PPO gets VecNormalize and RescaleAction, which our classes do not need.
"""

import argparse
import time
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import gettempdir

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from filelock import FileLock, Timeout
from inventory_tasks import INVENTORY
from operations_optima import score
from operations_tasks import TASKS, TUNED, UNSEEN
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from sb3_ev import EVAC, EVPG, EVQ, Reinforce
from sb3_ev.study.stats.intervals import of_mean

SUMMARIES = Path(__file__).parents[1] / "docs" / "summaries"
RUNS = SUMMARIES / "operations.csv"
COLUMNS = "method,task,steps,seed,score,cpu_seconds"
#: No tuning has used the seeds from here on.
FIRST_SEED = 50
METHODS = {
    "evv": EVPG,
    "evs": partial(EVPG, criterion="evs"),
    "least-squares": partial(EVPG, criterion="a2c"),
    "no-net": partial(Reinforce, center_returns=True),
    "no-groups": partial(EVPG, group_size=1),
    "evac": EVAC,
    "evac-groups": partial(EVAC, group_size=4),
    "evq": EVQ,
    "ppo": PPO,
}


PAIRS = [("evv", other) for other in ("no-groups", "no-net", "least-squares", "evs", "ppo")]
PAIRS += [("evs", "least-squares"), ("evac-groups", "evac")]
SUITES = {"tuned": TUNED, "unseen": UNSEEN, "inventory": INVENTORY}


def run(method, task, steps, seed):
    env = INVENTORY[task].make() if task in INVENTORY else TASKS[task]()
    settings = {} if task in INVENTORY or env.is_endless else {"gamma": 1}
    bounds = env.action_space
    rescales = method == "ppo" and isinstance(bounds, gym.spaces.Box)
    if method == "ppo":
        inner = gym.wrappers.RescaleAction(env, np.float32(-1), np.float32(1)) if rescales else env
        env = VecNormalize(DummyVecEnv([lambda: inner]), **settings)
    model = METHODS[method]("MlpPolicy", env, seed=seed, **settings)
    start = time.process_time()
    model.learn(steps, log_interval=None)
    seconds = time.process_time() - start

    def predict(observations):
        actions = model.predict(
            env.normalize_obs(observations) if method == "ppo" else observations, deterministic=True
        )[0]
        return bounds.low + (actions + 1) / 2 * (bounds.high - bounds.low) if rescales else actions

    judge = INVENTORY[task].score if task in INVENTORY else partial(score, task)
    return judge(predict), seconds


def record_once(path, columns, function, *arguments):
    """Add a row with the arguments and the function's numbers, unless it is there or another process is making it."""
    name = ",".join(map(str, arguments))
    with (
        suppress(Timeout),
        FileLock(Path(gettempdir(), f"sb3-ev-{path.stem}-{name.replace('/', '-')}.lock"), timeout=0),
    ):
        if not path.exists():
            path.write_text(f"{columns}\n")
        if f"\n{name}," not in path.read_text():
            numbers = ",".join(f"{number:.4g}" for number in np.atleast_1d(function(*arguments)))
            with path.open("a") as file:
                file.write(f"{name},{numbers}\n")


def report(runs):
    """A mean counts a score below 0 as 0. Differences are paired by task and seed."""
    for (suite, tasks), (steps, of_length) in product(SUITES.items(), runs.groupby("steps")):
        own = of_length[of_length.task.isin(tasks)]
        if own.empty:
            continue
        scores = own.pivot(index=["task", "seed"], columns="method", values="score").clip(lower=0)
        print(f"\n{suite}, {steps:,} steps\n{scores.groupby('task').mean().round(1).to_string()}")
        for method, column in scores.items():
            interval = np.round(of_mean(column.groupby("seed").mean().dropna()), 1)
            gap = 100 - column.groupby("task").mean().median()
            seconds = own[own.method == method].cpu_seconds.mean()
            print(f"{method}: mean and interval {interval}, median gap {gap:.1f}%, {seconds:.1f} CPU seconds")
        for first, second in PAIRS:
            if first in scores and second in scores:
                print(f"{first} - {second}: {np.round(of_mean((scores[first] - scores[second]).dropna()), 1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="*", default=["tuned", "unseen"], choices=SUITES)
    parser.add_argument("--methods", nargs="+", default=["evv"], choices=METHODS)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    tasks = [task for suite in options.tasks for task in SUITES[suite]]
    for seed, task, method in product(range(FIRST_SEED, FIRST_SEED + options.seeds), tasks, options.methods):
        record_once(RUNS, COLUMNS, run, method, task, options.steps, seed)
    report(pd.read_csv(RUNS))


if __name__ == "__main__":
    main()
