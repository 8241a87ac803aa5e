"""What ``make demo`` runs: the quick start, then EVAC beside PPO, both untuned."""

import runpy
import time
from pathlib import Path

from sb3_ev.study import compare

runpy.run_path(str(Path(__file__).with_name("quick_start.py")))
print("Model: runs/pendulum.zip")
print("TensorBoard's logs: runs (tensorboard --logdir runs)")

print("\nEVAC beside PPO on CartPole, both untuned, two seeds each:")
folder = Path("runs") / time.strftime("study-%Y%m%d-%H%M%S")
methods = ["evac", "sb3-ppo-defaults"]
compare("CartPole-v1", methods, seeds=2, n_timesteps=14_000, conf_file="defaults", probes=0, out=folder)
print(f"Picture: {folder / 'figures' / 'reward-by-second.png'}")
