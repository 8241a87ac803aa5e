"""The comparisons behind the paper's claims, from finished studies: python benchmarks/claims.py studies/paper-*

A study's own table describes each method alone. This sets them against each other, resampling the seeds in pairs.
"""

import argparse

import numpy as np

from sb3_ev.study.storage.folder import StoredRun, StudyFolder
from sb3_ev.study.stats.intervals import bootstrap

N_BINS = 50
TENTH = N_BINS // 10
PAIRS = [("a2c", "reinforce"), ("evm", "reinforce"), ("evv", "reinforce"), ("evm", "a2c"), ("evv", "a2c")]


def reward_curve(run: StoredRun) -> np.ndarray:
    played = run.curves.dropna(subset="reward")
    return np.array([rewards.mean() for rewards in np.array_split(played["reward"].to_numpy(), N_BINS)])


# Each takes curves of shape (..., seeds, two methods, bins), and the axis of the seeds.
def early_gain(curves: np.ndarray, axis: int) -> np.ndarray:
    return curves[..., :TENTH].mean(-1).mean(axis) @ [1, -1]


def final_gain(curves: np.ndarray, axis: int) -> np.ndarray:
    return curves[..., -TENTH:].mean(-1).mean(axis) @ [1, -1]


def final_gain_percent(curves: np.ndarray, axis: int) -> np.ndarray:
    return 100 * final_gain(curves, axis) / np.abs(curves[..., 1, -TENTH:].mean(-1).mean(axis))


def spread_ratio(curves: np.ndarray, axis: int) -> np.ndarray:
    """The standard deviation across seeds, averaged over the run. A resample of one seed alone counts as 1."""
    spreads = curves.std(axis).mean(-1) + 1e-9
    return spreads[..., 0] / spreads[..., 1]


def report(folder: str) -> None:
    runs = StudyFolder(folder).runs()
    if missing := {method for pair in PAIRS for method in pair} - runs.keys():
        raise SystemExit(f"{folder} has no finished run of {', '.join(sorted(missing))}. Run or resume its study.")
    curves = {method: {run.seed: reward_curve(run) for run in stored} for method, stored in runs.items()}
    for first, second in PAIRS:
        seeds = sorted(curves[first].keys() & curves[second].keys())
        paired = [(curves[first][seed], curves[second][seed]) for seed in seeds]
        figures = [
            "{} {:.3g} ({:.3g} to {:.3g})".format(statistic.__name__, *bootstrap(paired, statistic))
            for statistic in (early_gain, final_gain, final_gain_percent, spread_ratio)
        ]
        print(f"{folder}, {first} over {second}, {len(seeds)} seeds: {', '.join(figures)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folders", nargs="+", help="studies of the methods reinforce, a2c, evm and evv")
    for folder in parser.parse_args().folders:
        report(folder)
