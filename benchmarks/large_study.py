"""What it costs to summarize and plot a large study: python benchmarks/large_study.py

The runs are generated, not trained. The time and memory are those of a whole ``sb3-ev plot`` process.
"""

import argparse
import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

BUDGET, PROBES = 100_000, 10
METHODS = ("reinforce", "reinforce-centred", "a2c", "evm", "evv", "evs", "evv-uncentred", "a2c-uncentred")


def curves(rng: np.random.Generator, n_rows: int, pace: float, seconds_per_step: float) -> pd.DataFrame:
    """A reward that rises from 0 toward 100 at a pace, and a variance that falls."""
    steps = np.linspace(0, BUDGET, n_rows + 1)
    learnt = 1 - np.exp(-pace * rng.lognormal(sigma=0.4) * steps / BUDGET)
    rows = pd.DataFrame({"update": range(n_rows + 1), "timesteps": steps.astype(int)})
    rows["seconds"] = steps * seconds_per_step * rng.uniform(0.9, 1.1)
    rows.loc[1:, "episodes"] = 2
    rows.loc[1:, "reward"] = rng.normal(100 * learnt[1:], 10)
    probed = np.linspace(0, n_rows, PROBES + 1).astype(int)
    ratio = rng.lognormal(-pace * learnt[probed], 0.3)
    probes = {"probe": range(PROBES + 1), "variance": 1e3 * ratio, "without_baseline": 1e3, "ratio": ratio}
    return rows.join(pd.DataFrame(probes, probed))


def write_json(path: Path, content: dict) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_text(json.dumps(content))


def generate(folder: Path, n_tasks: int, n_methods: int, n_seeds: int, n_rows: int) -> None:
    rng = np.random.default_rng(0)
    tasks = [f"Generated{index}-v0" for index in range(n_tasks)]
    write_json(folder / "study.json", {"format_version": 2, "settings": {"tasks": tasks}})
    shared = {"policy": "MlpPolicy", "n_timesteps": BUDGET, "center_returns": True}
    for task in tasks:
        settings = {"env": task, "hyperparams": shared, "probes": PROBES, "goal": None}
        write_json(folder / task / "study.json", {"format_version": 2, "settings": settings})
        for index, method in enumerate(METHODS[:n_methods]):
            criterion, pace = method.partition("-")[0], (1 + index) * rng.lognormal(-0.5, 0.5)
            own = {"criterion": criterion, "center_returns": method != "reinforce" and "uncentred" not in method}
            algo = "reinforce" if criterion == "reinforce" else "evpg"
            facts = {"method": method, "algo": algo, "hyperparams": shared | own, "reached_goal": False, "versions": {}}
            for seed in range(n_seeds):
                path = folder / task / "runs" / method / f"seed-{seed}.json"
                write_json(path, facts | {"seed": seed})
                curves(rng, n_rows, pace, 3e-5 * 1.5**index).to_csv(path.with_suffix(".csv"), index=False)


def measure(folder: Path) -> None:
    start = time.perf_counter()
    subprocess.run([sys.executable, "-m", "sb3_ev", "plot", folder], check=True, stdout=subprocess.DEVNULL)
    seconds, used = time.perf_counter() - start, resource.getrusage(resource.RUSAGE_CHILDREN)
    peak = used.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
    print(f"{seconds:.1f} s, {used.ru_utime + used.ru_stime:.1f} s of CPU, {peak / 1e9:.2f} GB at the peak")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", type=int, default=20)
    parser.add_argument("--methods", type=int, default=5, choices=range(1, len(METHODS) + 1))
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--rows", type=int, default=500, help="updates per run")
    parser.add_argument("--out", type=Path, help="a new folder to keep the study in")
    options = parser.parse_args()
    if options.out and options.out.exists():
        parser.error(f"{options.out} exists. Name a new folder.")
    with tempfile.TemporaryDirectory() as scratch:
        generate(folder := options.out or Path(scratch), options.tasks, options.methods, options.seeds, options.rows)
        measure(folder)
