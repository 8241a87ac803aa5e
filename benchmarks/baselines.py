"""compare_baselines on a half-trained policy for each task of the first suite.

    python benchmarks/baselines.py [--out studies/baselines] [--env CartPole-v1 ...]

EVQ trains until its last episodes score 50 on the suite's scale, or for at most 30,000 steps. A task that is done is
skipped, so the command resumes. It needs the study, box2d and mujoco extras.
"""

import argparse
import time
from pathlib import Path

import numpy as np
import pandas as pd
import torch
import yaml
from stable_baselines3.common.callbacks import BaseCallback

from sb3_ev import EVQ, compare_baselines
from sb3_ev.support.files import write_atomically

SCALE = yaml.safe_load(Path(__file__).with_name("suite-scale.yml").read_text())
MOST_STEPS = 30_000
#: The tasks with the dearest episodes get fewer than the default.
EPISODES = dict.fromkeys(SCALE, 200) | dict.fromkeys(["Hopper-v5", "Swimmer-v5", "HalfCheetah-v5"], 60)


class StopHalfway(BaseCallback):
    """Scores the episodes of the last 2,000 steps or so, and at least five."""

    def __init__(self, scale):
        super().__init__()
        self.scale, self.score = scale, 0.0

    def _on_rollout_end(self):
        episodes = list(self.model.ep_info_buffer)[::-1]
        recent = episodes[: max(5, np.searchsorted(np.cumsum([each["l"] for each in episodes]), 2000))]
        if len(recent) >= 5:
            reward = np.mean([each["r"] for each in recent])
            self.score = 100 * (reward - self.scale["random"]) / (self.scale["good"] - self.scale["random"])

    def _on_step(self):
        return self.score < 50


def half_trained(task, path):
    if not path.exists():
        stop = StopHalfway(SCALE[task])
        model = EVQ("MlpPolicy", task, seed=0, device="cpu").learn(MOST_STEPS, stop)
        model.score = stop.score
        model.save(path)
    return EVQ.load(path, device="cpu")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("studies/baselines"))
    parser.add_argument("--env", nargs="+", default=list(SCALE), choices=list(SCALE))
    options = parser.parse_args()
    torch.set_num_threads(1)
    for task in options.env:
        if (path := options.out / f"{task}.csv").exists():
            continue
        model, start = half_trained(task, path.with_suffix(".zip")), time.process_time()
        table = compare_baselines(
            model, task, n_episodes=EPISODES[task], seed=0, figure=path.with_suffix(".png"), verbose=0
        )
        facts = {"steps": model.num_timesteps, "score": model.score, "cpu_seconds": time.process_time() - start}
        write_atomically(path, table.assign(**facts, **table.attrs).to_csv(float_format="%.4g").encode())
        print(f"{task}: {table.attrs['verdict']}", flush=True)
    paths = {task: options.out / f"{task}.csv" for task in SCALE}
    tables = {
        task: pd.read_csv(path, index_col=0).assign(episodes=EPISODES[task])
        for task, path in paths.items()
        if path.exists()
    }
    whole = pd.concat(tables, names=["task"])
    write_atomically(options.out / "baselines.csv", whole.to_csv().encode())
    print(whole["vs_a2c"].unstack(sort=False).to_string())


if __name__ == "__main__":
    main()
