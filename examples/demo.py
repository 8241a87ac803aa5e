"""What ``make demo`` runs: EVPG against its controls, then a task solved untuned."""

import runpy
import time
from pathlib import Path

from sb3_ev.study import compare

print("1. EVPG against its controls on CartPole: three seeds of 30,000 steps each.")
folder = Path("runs") / time.strftime("study-%Y%m%d-%H%M%S")
methods = ["reinforce", "reinforce-centred", "a2c-uncentred", "evv-uncentred", "evv"]
compare(
    "CartPole-v1", methods, seeds=3, n_timesteps=30_000, conf_file="defaults", probes=4, probe_episodes=10, out=folder
)
print("""
The reduction ratio is the share of the gradient's variance that a baseline leaves. Lower is better.
  Reinforce              has no baseline.
  EVPG (..., uncentred)  fits one, by least squares or by the paper's criterion evv.
  Reinforce (centred)    fits none. It subtracts the mean return, takes a natural step, and may share starts.
  EVPG (evv)             does all of these, and is the default. Judge it against Reinforce (centred).
Centring and the step do most of the work here. The criteria part in longer runs: see docs/paper.md.""")
print(f"Picture: {folder / 'figures' / 'overview-by-step.png'}")

print("\n2. EVAC on Pendulum, untuned. A random policy earns about -1,230, and a good one -150.")
runpy.run_path(str(Path(__file__).with_name("quick_start.py")))
print("Model: runs/pendulum.zip")
print("TensorBoard's logs: runs (tensorboard --logdir runs)")
