"""Untuned methods on the operations tasks: python benchmarks/operations.py [--tasks tuned unseen inventory] ...

Each finished run is a row of docs/summaries/operations.csv. The command resumes, and copies of it share the runs.
The inventory tasks need: pip install --no-deps or-gym-inventory==1.0.0 gym-invmgmt==0.2.1
"""

import argparse
import time
from functools import partial
from itertools import product
from pathlib import Path
from tempfile import gettempdir
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import torch
from filelock import FileLock, Timeout
from operations_optima import score
from operations_tasks import TASKS, TUNED, UNSEEN

from sb3_ev import EVPG, Reinforce
from sb3_ev.study.stats.intervals import of_mean

RUNS = Path(__file__).parents[1] / "docs" / "summaries" / "operations.csv"
#: No tuning has used the seeds from here on.
FIRST_SEED = 30
METHODS = {
    "evv": EVPG,
    "evs": partial(EVPG, criterion="evs"),
    "least-squares": partial(EVPG, criterion="a2c"),
    "no-net": partial(Reinforce, center_returns=True),
    "no-groups": partial(EVPG, group_size=1),
}


class Inventory(NamedTuple):
    """A task from PyPI, on which ordering nothing scores 0 and a simple rule 100."""

    env_id: str
    nothing: float
    rule: float
    n_episodes: int

    def make(self):
        return gym.make(self.env_id, disable_env_checker=True)

    def score(self, predict):
        env = self.make()
        total = 0.0
        for seed in range(900_000, 900_000 + self.n_episodes):
            observation = env.reset(seed=seed)[0]
            is_over = False
            while not is_over:
                observation, reward, terminated, truncated, _ = env.step(predict(observation))
                total += reward
                is_over = terminated or truncated
        return 100 * (total / self.n_episodes - self.nothing) / (self.rule - self.nothing)


INVENTORY = {
    "newsvendor": Inventory("or_gym_inventory:or_gym_inventory/Newsvendor-v0", -20_038, 69_444, 200),
    "backlog": Inventory("or_gym_inventory:or_gym_inventory/InvManagementBacklog-v0", -732, 287, 30),
    "serial": Inventory("gym_invmgmt:GymInvMgmt/Serial-v0", -578, 764, 30),
}
SUITES = {"tuned": TUNED, "unseen": UNSEEN, "inventory": INVENTORY}


def run(method, task, steps, seed):
    env = INVENTORY[task].make() if task in INVENTORY else TASKS[task]()
    settings = {} if task in INVENTORY or env.is_endless else {"gamma": 1}
    model = METHODS[method]("MlpPolicy", env, seed=seed, **settings)
    start = time.process_time()
    model.learn(steps, log_interval=None)
    seconds = time.process_time() - start
    judge = INVENTORY[task].score if task in INVENTORY else partial(score, task)
    return judge(lambda observations: model.predict(observations, deterministic=True)[0]), seconds


def run_once(method, task, steps, seed):
    name = f"{method},{task},{steps},{seed}"
    try:
        with FileLock(Path(gettempdir(), f"sb3-ev-{name}.lock"), timeout=0):
            if f"\n{name}," not in RUNS.read_text():
                result, seconds = run(method, task, steps, seed)
                with RUNS.open("a") as file:
                    file.write(f"{name},{result:.2f},{seconds:.1f}\n")
    except Timeout:
        pass


def report(runs):
    """A mean counts a score below 0 as 0. Differences are paired by task and seed."""
    for (suite, tasks), (steps, of_length) in product(SUITES.items(), runs.groupby("steps")):
        own = of_length[of_length.task.isin(tasks)]
        if own.empty:
            continue
        scores = own.pivot(index=["task", "seed"], columns="method", values="score").clip(lower=0)
        print(f"\n{suite}, {steps:,} steps\n{scores.groupby('task').mean().round(1)}")
        for method, column in scores.items():
            interval = np.round(of_mean(column.groupby("seed").mean().dropna()), 1)
            gap = 100 - column.groupby("task").mean().median()
            seconds = own[own.method == method].cpu_seconds.mean()
            print(f"{method}: mean and interval {interval}, median gap {gap:.1f}%, {seconds:.1f} CPU seconds")
        for first, second in product(scores, repeat=2):
            if list(METHODS).index(first) < list(METHODS).index(second):
                print(f"{first} - {second}: {np.round(of_mean((scores[first] - scores[second]).dropna()), 1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--tasks", nargs="*", default=["tuned", "unseen"], choices=SUITES)
    parser.add_argument("--methods", nargs="+", default=["evv"], choices=METHODS)
    parser.add_argument("--steps", type=int, default=100_000)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    if not RUNS.exists():
        RUNS.write_text("method,task,steps,seed,score,cpu_seconds\n")
    tasks = [task for suite in options.tasks for task in SUITES[suite]]
    for seed, task, method in product(range(FIRST_SEED, FIRST_SEED + options.seeds), tasks, options.methods):
        run_once(method, task, options.steps, seed)
    report(pd.read_csv(RUNS))


if __name__ == "__main__":
    main()
