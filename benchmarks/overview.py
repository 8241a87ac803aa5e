"""The README's table and picture, from the stored runs: python benchmarks/overview.py [--out FILE]"""

import argparse
from pathlib import Path

import matplotlib as mpl
import numpy as np
import operations
import pandas as pd
import suites
from matplotlib.figure import Figure

from sb3_ev.evaluation import style
from sb3_ev.study.stats.intervals import of_mean

METHODS = {"evv": "EVPG", "evac": "EVAC", "evq": "EVQ", "ppo": "PPO"}
MARKERS = {"EVPG": ("o", "#D55E00"), "EVAC": ("s", "#0072B2"), "EVQ": ("^", "#009E73"), "PPO": ("x", "#000000")}
GROUPS = {
    "Ten operations tasks, used in tuning": operations.SUITES["tuned"],
    "Five operations tasks that no tuning saw": operations.SUITES["unseen"],
    "22 general tasks, used in tuning": suites.SUITES["first"] | suites.SUITES["wide"],
    "Six general tasks that no tuning saw": suites.SUITES["held-out"],
}


def read_runs():
    of_operations = pd.read_csv(operations.RUNS).query("steps == 100_000")
    runs = pd.concat([of_operations.assign(score=of_operations.score.clip(lower=0)), pd.read_csv(suites.RUNS)])
    return runs.assign(method=runs.method.map(METHODS)).dropna(subset="method")


def scores(runs, method, tasks):
    """Return a row for each task, and a column for each seed that all of them have."""
    table = runs[runs.method == method].pivot(index="task", columns="seed", values="score")
    return table.reindex(list(tasks)).dropna(axis=1)


def report(runs):
    for group, tasks in GROUPS.items():
        for method in METHODS.values():
            table = scores(runs, method, tasks)
            line = f"{group}, {method}, {table.shape[1]} seeds: {np.round(of_mean(table.mean()), 1)}"
            if "operations" in group:
                seconds = runs[(runs.method == method) & runs.task.isin(tasks)].cpu_seconds.mean()
                line += f", median gap {100 - table.mean(axis=1).median():.1f}%, {seconds:.1f} CPU seconds"
            print(line)


def draw(runs):
    figure = Figure(figsize=(style.PAGE_INCHES, 2.9), layout="constrained")
    for axes, (group, tasks) in zip(figure.subplots(2, 2).flat, GROUPS.items(), strict=True):
        labels = []
        for row, (method, (marker, colour)) in enumerate(MARKERS.items()):
            by_task = scores(runs, method, tasks).mean(axis=1)
            axes.barh(row, by_task.mean(), height=0.7, color=colour, alpha=0.2, linewidth=0)
            axes.plot(by_task, np.full(len(by_task), row), marker, color=colour, markersize=2.8, clip_on=False)
            labels.append(f"{method}: {by_task.mean():.0f}")
        axes.axvline(100, color="grey", linewidth=0.6, linestyle=":")
        axes.set_yticks(range(len(MARKERS)), labels)
        axes.set_title(group, loc="left")
        axes.invert_yaxis()
    figure.supxlabel("The score after 100,000 steps. A mark is one task, and a bar is their mean.")
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, help="the PNG file to draw")
    options = parser.parse_args()
    stored = read_runs()
    report(stored)
    if options.out:
        with mpl.rc_context(style.RC):
            options.out.write_bytes(style.render(draw(stored), "png"))
