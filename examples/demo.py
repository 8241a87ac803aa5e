"""What ``make demo`` runs: the quick start, then a small comparison of baselines."""

import runpy
import time
from pathlib import Path

from sb3_ev.study import compare

runpy.run_path(str(Path(__file__).with_name("quick_start.py")))
print("Model: runs/cartpole.zip")
print("TensorBoard's logs: runs (tensorboard --logdir runs)")

print("\nA small study, three seeds each:")
methods = ["reinforce", "reinforce-centred", "evv"]
folder = Path("runs") / time.strftime("study-%Y%m%d-%H%M%S")
compare("CartPole-v1", methods, seeds=3, n_timesteps=20_000, probes=4, probe_episodes=10, out=folder)
print(f"Picture: {folder / 'figures' / 'overview-by-step.png'}")
