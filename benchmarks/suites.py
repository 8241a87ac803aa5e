"""Untuned methods on the general tasks: python benchmarks/suites.py [--suites first wide held-out] ...

Each finished run is a row of docs/summaries/suites.csv. The command resumes, and copies of it share the runs.
It needs the all and wide extras.
"""

import argparse
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml
from operations import FIRST_SEED, METHODS, SUMMARIES, record_once
from stable_baselines3.common.env_util import make_vec_env

from sb3_ev.study.stats.intervals import of_mean

RUNS = SUMMARIES / "suites.csv"
COLUMNS = "method,task,seed,score"
FILES = {"first": "suite-scale.yml", "wide": "wide-scale.yml", "held-out": "held-out-scale.yml"}
SUITES = {suite: yaml.safe_load(Path(__file__).with_name(file).read_text()) for suite, file in FILES.items()}
SCALE = {task: ends for tasks in SUITES.values() for task, ends in tasks.items()}


def run(method, task, seed, n_steps=100_000, **settings):
    """The score puts the mean training reward of the last tenth between a poor policy's, 0, and a good one's, 100."""
    if task not in SUITES["first"]:
        import wide_tasks  # noqa: F401 (it registers them, and needs the extra "wide")
    env = make_vec_env(task, env_kwargs={"render_mode": None})
    model = METHODS[method]("MlpPolicy", env, seed=seed, **settings)
    model.learn(n_steps, log_interval=None)
    ends = np.cumsum(env.envs[0].get_episode_lengths())
    reward = np.array(env.envs[0].get_episode_rewards())[ends > 0.9 * ends[-1]].mean()
    poor = SCALE[task]["random"]
    return 100 * (reward - poor) / (SCALE[task]["good"] - poor)


def report(runs):
    """A suite's mean takes the seeds that all of its tasks have."""
    print(runs.pivot_table(index="task", columns="method", values="score").reindex(SCALE).round())
    for suite, tasks in (SUITES | {"all 22": SUITES["first"] | SUITES["wide"]}).items():
        for method, own in runs.groupby("method"):
            means = own.pivot(index="task", columns="seed", values="score").reindex(tasks).dropna(axis=1).mean()
            if len(means):
                print(f"{suite}, {method}, {len(means)} seeds: {np.round(of_mean(means), 1)}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--suites", nargs="*", default=list(SUITES), choices=SUITES)
    parser.add_argument("--methods", nargs="+", default=["evv", "evac", "evq", "ppo"], choices=METHODS)
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    tasks = [task for suite in options.suites for task in SUITES[suite]]
    for seed, task, method in product(range(FIRST_SEED, FIRST_SEED + options.seeds), tasks, options.methods):
        record_once(RUNS, COLUMNS, run, method, task, seed)
    report(pd.read_csv(RUNS))


if __name__ == "__main__":
    main()
