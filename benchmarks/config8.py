"""The paper's headline claim: python benchmarks/config8.py [STUDY]

It adds the finished runs of a study from "sh benchmarks/studies.sh claim" to docs/summaries/config8-runs.csv, and
reports on the seeds that all methods have. So the study can go on in another folder, with --first-seed.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from sb3_ev.study.stats.intervals import jackknife, of_mean

RUNS = Path(__file__).parents[1] / "docs" / "summaries" / "config8-runs.csv"
WINDOW = 50


def read_run(path):
    """A run has collapsed if its last tenth earns under half of what its best stretch did."""
    rewards = pd.read_csv(path).reward.dropna()
    final = rewards.tail(len(rewards) // 10).mean()
    return {
        "method": path.parent.name.partition("@")[0],
        "seed": int(path.stem.removeprefix("seed-")),
        "updates": len(rewards),
        "final_reward": round(final, 1),
        "collapsed": final < rewards.rolling(WINDOW).mean().max() / 2,
    }


def shown(interval, digits=0):
    return "{:.{d}f} ({:.{d}f} to {:.{d}f})".format(*interval, d=digits)


def log_spread_ratio(samples, axis):
    spreads = samples[0].std(axis, ddof=1)
    return np.log(spreads[0] / spreads[1])


def report(runs):
    finals = runs.pivot(index="seed", columns="method", values="final_reward").dropna()
    print(f"{len(finals)} seeds of {runs.updates.max():,} updates")
    for method, rewards in finals.items():
        spread = jackknife([rewards], lambda samples, axis: samples[0].std(axis, ddof=1))
        n_collapsed = int(runs[(runs.method == method) & runs.seed.isin(finals.index)].collapsed.sum())
        low, high = stats.binomtest(n_collapsed, len(finals)).proportion_ci(method="wilson")
        print(
            f"{method}: reward {shown(of_mean(rewards))}, spread {shown(np.maximum(spread, 0))}, "
            f"collapsed {shown(100 * np.array([n_collapsed / len(finals), low, high]))}%, "
            f"evv's lead {shown(of_mean(finals['evv'] - rewards))}, "
            f"evv's spread over its {shown(np.exp(jackknife([finals[['evv', method]]], log_spread_ratio)), 2)}"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("study", nargs="?", type=Path, default=Path("studies/claim"))
    finished = sorted(parser.parse_args().study.glob("runs/*/seed-*.json"))
    rows = pd.read_csv(RUNS).to_dict("records") if RUNS.exists() else []
    table = pd.DataFrame(rows + [read_run(path.with_suffix(".csv")) for path in finished])
    table = table.drop_duplicates(["method", "seed"]).sort_values(["seed", "method"])
    if finished:
        table.to_csv(RUNS, index=False)
    report(table)
