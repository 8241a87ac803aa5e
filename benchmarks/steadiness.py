"""Whether the defaults keep CartPole solved over a million steps: python benchmarks/steadiness.py [WIDTH ...]"""

import argparse

import numpy as np
import torch
from operations import FIRST_SEED

from sb3_ev import EVPG

GOAL = 475
LAPSE = 330
WINDOW = 20


def rewards_after_goal(width, seed):
    model = EVPG("MlpPolicy", "CartPole-v1", policy_kwargs={"net_arch": [width, width]}, seed=seed)
    model.learn(1_000_000, log_interval=None)
    rewards = np.array(model.get_env().env_method("get_episode_rewards")[0])
    averages = np.convolve(rewards, np.ones(WINDOW) / WINDOW, "valid")
    if averages.max() < GOAL:
        raise SystemExit(f"Seed {seed} never reached {GOAL}.")
    return rewards[np.argmax(averages >= GOAL) + WINDOW :]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("widths", nargs="*", type=int, default=[64, 256])
    parser.add_argument("--seeds", type=int, default=3)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for width in options.widths:
        shares = [
            np.mean(rewards_after_goal(width, seed) < LAPSE) for seed in range(FIRST_SEED, FIRST_SEED + options.seeds)
        ]
        print(f"Layers of {width}: {np.mean(shares):.2%} below {LAPSE}, and {max(shares):.2%} on the worst seed")
