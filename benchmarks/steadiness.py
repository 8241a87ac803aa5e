"""Whether the defaults keep CartPole solved over a million steps: python benchmarks/steadiness.py [VARIANT]

Each variant undoes one of the choices that are meant to keep it so.
"""

import argparse
from dataclasses import replace

import numpy as np
import torch

from sb3_ev import EVPG
from sb3_ev.baseline.centring import Centring, Targets

GOAL, LAPSE, WINDOW = 475, 330, 20


class Unfading(Centring):
    """Sigma, and with it the entropy bonus, never falls below its starting value."""

    def targets(self, returns: np.ndarray, times: np.ndarray, initial_std: float, group_size: int = 1) -> Targets:
        targets = super().targets(returns, times, initial_std, group_size)
        return replace(targets, std=max(targets.std, initial_std))


class Normalized(Centring):
    """Advantages are divided by sigma, as is usual. The bonus keeps its proportion to them."""

    def targets(self, returns: np.ndarray, times: np.ndarray, initial_std: float, group_size: int = 1) -> Targets:
        targets = super().targets(returns, times, initial_std, group_size)
        sigma = targets.std + 1e-8
        return replace(targets, residuals=targets.residuals / sigma, std=1.0, unit=targets.unit * sigma)

    def update(self, returns: np.ndarray, times: np.ndarray, targets: Targets, memory: float) -> None:
        super().update(returns, times, super().targets(returns, times, targets.std), memory)


VARIANTS = {"default": Centring, "unfading": Unfading, "normalized": Normalized}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("variant", nargs="?", choices=VARIANTS, default="default")
    variant = VARIANTS[parser.parse_args().variant]
    torch.set_num_threads(1)
    after_goal = []
    for seed in range(10):
        model = EVPG("MlpPolicy", "CartPole-v1", seed=seed)
        model.centring = variant()
        model.learn(1_000_000, log_interval=None)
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
