"""Whether the defaults keep CartPole solved over a million steps: python benchmarks/steadiness.py"""

import numpy as np
import torch

from sb3_ev import EVPG

GOAL, LAPSE, WINDOW = 475, 330, 20

if __name__ == "__main__":
    torch.set_num_threads(1)
    after_goal = []
    for seed in range(10):
        model = EVPG("MlpPolicy", "CartPole-v1", seed=seed).learn(1_000_000, log_interval=None)
        rewards = np.array(model.get_env().env_method("get_episode_rewards")[0])
        averages = np.convolve(rewards, np.ones(WINDOW) / WINDOW, "valid")
        if averages.max() < GOAL:
            print(f"seed {seed}: never reached {GOAL}")
            continue
        after_goal.append(rewards[np.argmax(averages >= GOAL) + WINDOW :])
        print(
            f"seed {seed}: {np.mean(after_goal[-1] < LAPSE):.2%} below {LAPSE}, ends at {averages[-1]:.0f}", flush=True
        )
    print(f"All {len(after_goal)} seeds: {np.mean(np.concatenate(after_goal) < LAPSE):.2%} below {LAPSE}")
