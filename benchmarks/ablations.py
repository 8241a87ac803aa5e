"""What each part of EVAC or EVQ gives, over both suites: python benchmarks/ablations.py evac [--parts NAME ...]

Each run leaves out a random quarter of the parts, or half of those named, and a regression tells their effects apart.
So every run counts for every part. It resumes if repeated, and copies of it share the runs.
"""

import argparse
import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import suites
import torch
from suites import SUITES

TASKS = [*SUITES["first"], *SUITES["wide"]]
WITH_ALL_PARTS = {"evac": {"criterion": "evs"}, "evq": {}}
ARGUMENTS = {"criterion", "mix"}
SHARED = {
    "scaling the observations": {"scale_observations": False},
    "the log barrier": {"log_barrier": 0},
    "the entropy bonus": {"entropy_bonus": 0},
}
PARTS = {
    "evac": SHARED
    | {
        "the criterion": {"criterion": "a2c"},
        "earlier steps in the value fit": {"replayed_share": 0},
        "earlier states in the policy's step": {"anchor_states": False},
        "annealing": {"final_annealing": 1},
        "the batch's growth": {"batch_growth": 0},
        "the pull at the bounds": {"bound_pull": 0},
        "the ceiling's fall": {"ceiling_power": 0},
    },
    "evq": SHARED
    | {
        "the pull at the bounds": {"bound_pull": 0},
        "the chosen mix": {"mix": 0},
        "the falling budget": {"final_annealing": 1},
        "the falling std": {"final_std": 1},
        "the cut at Q's top": {"most_overshoot": 0},
        "the bias towards recent steps": {"recency": 1},
    },
}


def run(algorithm, named, index, n_steps):
    parts, task, seed = PARTS[algorithm], TASKS[index % len(TASKS)], (2000 if named else 1000) + index
    rng = np.random.default_rng(seed)
    left_out = [part for part in named or parts if rng.random() < (0.5 if named else 0.25)]
    recipe = WITH_ALL_PARTS[algorithm] | {key: value for part in left_out for key, value in parts[part].items()}
    arguments = {key: recipe.pop(key) for key in ARGUMENTS & recipe.keys()}
    score = suites.run(algorithm, task, seed, n_steps, recipe=recipe, **arguments)
    return {"task": task, "left_out": left_out, "score": score}


def effects(runs, parts):
    """Least squares on the parts, with a level for each task, and White's errors, since tasks differ in noise."""
    present = pd.DataFrame({part: [part not in each for each in runs.left_out] for part in parts})
    design = pd.concat([present, pd.get_dummies(runs.task)], axis=1).to_numpy(float)
    solver = np.linalg.pinv(design)
    found = solver @ runs.score.to_numpy()
    squares = (runs.score.to_numpy() - design @ found) ** 2 * len(runs) / max(len(runs) - design.shape[1], 1)
    table = pd.DataFrame({"gain": found, "standard_error": np.sqrt(solver**2 @ squares)})[: len(parts)]
    return table.set_axis(pd.Index(parts, name="part")).sort_values("gain", ascending=False).round(1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("algorithm", choices=PARTS)
    parser.add_argument("--parts", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--runs", type=int, default=220)
    parser.add_argument("--n-timesteps", type=int, default=50_000)
    options = parser.parse_args()
    if unknown := set(options.parts) - PARTS[options.algorithm].keys():
        parser.error(f"There is no part {unknown.pop()!r}. Choose from {list(PARTS[options.algorithm])}.")
    folder = Path("studies", "-".join(["ablations", options.algorithm, str(options.n_timesteps), *options.parts]))
    folder.mkdir(parents=True, exist_ok=True)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    for index in range(options.runs):
        if not (path := folder / f"{index}.json").exists():
            path.touch()  # An empty file claims the run.
            try:
                path.write_text(json.dumps(run(options.algorithm, options.parts, index, options.n_timesteps)))
            except BaseException:
                path.unlink()
                raise
    runs = pd.DataFrame(json.loads(text) for path in folder.glob("*.json") if (text := path.read_text()))
    table = effects(runs, options.parts or list(PARTS[options.algorithm]))
    table.to_csv(folder / "summary.csv")
    print(f"{len(runs)} runs\n{table}")
