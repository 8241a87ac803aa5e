"""Learning from a rule: python benchmarks/from_rule.py [--classes evpg ...] [--steps 0 20000 100000]

Each finished run is a row of docs/summaries/from-rule.csv. The command resumes, and copies of it share the runs.
A row has the model's score, the paired interval of its gain over the rule, and how many times as many episodes an
unpaired interval of that width would take.
"""

import argparse
from functools import partial
from itertools import product

import numpy as np
import operations_optima
import pandas as pd
import torch
from inventory_tasks import INVENTORY, base_stock
from operations import FIRST_SEED, SUMMARIES, record_once
from operations_tasks import LostSales

from sb3_ev import compare_policies
from sb3_ev.algorithms import ALGORITHMS

RUNS = SUMMARIES / "from-rule.csv"
COLUMNS = "algorithm,task,steps,seed,score,gain_low,gain_high,episodes_saved"
TASKS = [*INVENTORY, "lost-sales"]


def run(algorithm, task, steps, seed):
    if task in INVENTORY:
        make_env, rule, score = INVENTORY[task].make, INVENTORY[task].rule, INVENTORY[task].score
    else:
        make_env, rule, score = LostSales, base_stock, partial(operations_optima.score, task)
    model = ALGORITHMS[algorithm]("MlpPolicy", make_env(), seed=seed).imitate(rule)
    if steps:
        model.learn(steps, log_interval=None)
    table = compare_policies({"rule": rule, "learned": model}, make_env())
    returns = table.attrs["returns"]
    with np.errstate(divide="ignore"):  # A copy of a constant rule differs from it by nothing.
        saved = returns.var().sum() / (returns.learned - returns.rule).var()
    gain = table.loc["learned", ["difference_low", "difference_high"]]
    return score(lambda observations: model.predict(observations, deterministic=True)[0]), *gain, saved


def report(runs):
    runs = runs.assign(better=runs.gain_low > 0, worse=runs.gain_high < 0)
    summary = runs.groupby(["algorithm", "task", "steps"]).agg(
        seeds=("seed", "size"),
        mean_score=("score", "mean"),
        least_score=("score", "min"),
        clearly_better=("better", "sum"),
        clearly_worse=("worse", "sum"),
        episodes_saved=("episodes_saved", "median"),
    )
    print(summary.round(1).to_string())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--classes", nargs="+", default=["evpg"], choices=ALGORITHMS)
    parser.add_argument("--tasks", nargs="+", default=TASKS, choices=TASKS)
    parser.add_argument("--steps", nargs="+", type=int, default=[0, 20_000, 100_000])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    seeds = range(FIRST_SEED, FIRST_SEED + options.seeds)
    for seed, algorithm, task, steps in product(seeds, options.classes, options.tasks, options.steps):
        record_once(RUNS, COLUMNS, run, algorithm, task, steps, seed)
    report(pd.read_csv(RUNS))


if __name__ == "__main__":
    main()
