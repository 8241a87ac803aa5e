"""The battery of examples/battery.py: shared starts against their absence, and against the other algorithms.

    python benchmarks/outside_noise.py [--out studies/battery.csv] [--methods evac ...] [--seeds 10]

The file has a row for each run, and the command resumes. A figure of the same name lies beside it.
"""

import argparse
import io
import runpy
import time
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from stable_baselines3 import PPO

from sb3_ev import EVAC, EVPG, EVQ, Reinforce, gradient_variance
from sb3_ev.study.stats.intervals import of_mean
from sb3_ev.support.files import write_atomically

TASK = runpy.run_path(str(Path(__file__).parent.parent / "examples" / "battery.py"))
N_STEPS = 20_000
METHODS = {
    "evpg": ("EVPG()", EVPG),
    "reinforce": ("Reinforce, centred", partial(Reinforce, center_returns=True)),
    "evpg-alone": ("EVPG, group_size=1", partial(EVPG, group_size=1)),
    "evac": ("EVAC()", EVAC),
    "evq": ("EVQ()", EVQ),
    "ppo": ("PPO()", PPO),
}


def run(method, seed):
    model = METHODS[method][1]("MlpPolicy", TASK["Battery"](), seed=seed, device="cpu")
    start = time.process_time()
    model.learn(N_STEPS)
    row = {"method": method, "seed": seed, "cpu_seconds": time.process_time() - start}
    row["savings"] = TASK["model_savings"](model)
    if isinstance(model, EVPG | Reinforce):
        row["ratio"] = gradient_variance(model, TASK["Battery"](), 200, seed=seed).ratio
    return row


def best_threshold_rule():
    """Charge below one price, and cover the load above another. Both are tuned on the very days that judge it."""

    def rule(low, high, observations):
        prices, loads = observations[:, 1:2] + 1, 3 * (observations[:, 2:3] + 1)
        return (prices < low) - (prices > high) * np.minimum(loads / (TASK["POWER"] * TASK["EFFICIENCY"]), 1)

    pairs = product(np.arange(0.6, 1.05, 0.1), np.arange(1.1, 1.75, 0.1))
    return max(TASK["savings"](partial(rule, low, high)) for low, high in pairs)


def report(runs, path):
    by_label = {label: own for name, (label, _) in METHODS.items() if len(own := runs[runs["method"] == name])}
    figure = Figure(figsize=(6.4, 2.6), layout="constrained")
    axes, rule = figure.subplots(), best_threshold_rule()
    for row, (label, own) in enumerate(by_label.items()):
        mean, low, high = of_mean(own["savings"])
        ratio, seconds = own.get("ratio", pd.Series([np.nan])).median(), own["cpu_seconds"].median()
        print(f"{label:24} saves {mean:.1f} ({low:.1f} to {high:.1f}), ratio {ratio:.2g}, {seconds:.1f} CPU seconds")
        axes.plot(own["savings"], [row] * len(own), "o", color="#0072B2", alpha=0.5, markeredgewidth=0)
        axes.plot(mean, row, "|", color="black", markersize=16)
    print(f"The best threshold rule saves {rule:.1f}")
    axes.axvline(rule, color="#777777", linestyle=":", label="best threshold rule")
    axes.set_yticks(range(len(by_label)), list(by_label))
    axes.set(xlabel=f"Savings after {N_STEPS:,} steps: each seed, and the mean", ylim=(len(by_label) - 0.5, -0.5))
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(loc="upper left", frameon=False)
    figure.savefig(content := io.BytesIO(), dpi=130)
    write_atomically(path, content.getvalue())


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("studies/battery.csv"))
    parser.add_argument("--figure", type=Path, help="another place for the figure")
    parser.add_argument("--methods", nargs="+", default=list(METHODS), choices=list(METHODS))
    parser.add_argument("--seeds", type=int, default=10)
    options = parser.parse_args()
    torch.set_num_threads(1)
    rows = pd.read_csv(options.out).to_dict("records") if options.out.exists() else []
    done = {(row["method"], row["seed"]) for row in rows}
    for seed, method in product(range(options.seeds), options.methods):
        if (method, seed) not in done:
            rows.append(run(method, seed))
            write_atomically(options.out, pd.DataFrame(rows).to_csv(index=False, float_format="%.4g").encode())
    report(pd.DataFrame(rows), options.figure or options.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
