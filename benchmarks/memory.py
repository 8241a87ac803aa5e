"""Memory and time against episode length and K, over a long run, on images, and with a full replay.

    python benchmarks/memory.py [replay]

Each case runs in a process of its own, and reports its resident memory above that of a warmed-up model.
Reads /proc, so it needs Linux.
"""

import multiprocessing
import re
import sys
import time
from pathlib import Path

import gymnasium as gym
import torch
from screens import Catch
from stable_baselines3 import PPO, SAC

from sb3_ev import EVAC, EVPG, EVQ

NETS = {"net_arch": {"pi": [128, 128], "vf": [128]}}


class NeverFalls(gym.Wrapper):
    """CartPole, stood up again whenever it falls, so that only the time limit ends an episode."""

    def step(self, action):
        observation, _, fell, _, info = self.env.step(action)
        return self.env.reset()[0] if fell else observation, float(not fell), False, False, info


def megabytes(field: str) -> float:
    return int(re.search(rf"{field}:\s+(\d+)", Path("/proc/self/status").read_text())[1]) / 1024


def warmed_up(length: int) -> EVPG:
    torch.set_num_threads(1)
    EVPG("MlpPolicy", "CartPole-v1", policy_kwargs=NETS).learn(1)
    env = gym.wrappers.TimeLimit(NeverFalls(gym.make("CartPole-v1", max_episode_steps=-1)), length)
    return EVPG("MlpPolicy", env, n_episodes=2, policy_kwargs=NETS, seed=0)


def one_size(length: int, n_episodes: int) -> None:
    model = warmed_up(length)
    model.n_episodes = n_episodes
    n_steps, resting, start = length * n_episodes, megabytes("VmRSS"), time.perf_counter()
    model.learn(max(2 * n_steps, 50_000))
    seconds, peak = time.perf_counter() - start, megabytes("VmHWM") - resting
    naive = n_steps * sum(p.numel() for p in model.policy.optimizer.param_groups[0]["params"]) * 4 / 2**20
    print(
        f"length {length}, K = {n_episodes}: peak {peak:.0f} MB (a score per step would take {naive:,.0f} MB), "
        f"{1e6 * seconds / model.num_timesteps:.0f} us per step"
    )


def long_run() -> None:
    model, sizes = warmed_up(100), []
    for _ in range(5):
        model.learn(100_000, reset_num_timesteps=False)
        sizes.append(f"{megabytes('VmRSS'):.1f}")
    print(f"Resident MB after each 100,000 steps (500 updates): {', '.join(sizes)}")


def on_frames(algorithm: type, n_steps: int) -> None:
    torch.set_num_threads(1)
    algorithm("MlpPolicy", "CartPole-v1").learn(1)
    resting = megabytes("VmRSS")
    algorithm("CnnPolicy", Catch(), seed=0).learn(n_steps)
    peak = megabytes("VmHWM")
    print(f"{algorithm.__name__} on 84 by 84 frames: peak {peak - resting:.0f} MB, or {peak:.0f} MB with Python's own")


class StillHopper(gym.Wrapper):
    """Hopper's spaces without its physics, which would only add time."""

    def __init__(self) -> None:
        super().__init__(gym.make("Hopper-v5"))

    def step(self, action):
        return self.np_random.normal(size=self.observation_space.shape), 1.0, self.np_random.random() < 0.002, False, {}


def with_full_replay(algorithm: type) -> None:
    """A million steps, of which only the last few hundred are learned from. SAC's whole run would take hours."""
    torch.set_num_threads(1)
    model = algorithm("MlpPolicy", StillHopper(), learning_starts=999_400, seed=0)
    if algorithm is EVQ:
        usual, model.replay_ratio = model.replay_ratio, 1e-9  # Or its first fit would make up for all the steps before.
    model.learn(999_000, log_interval=None)
    if algorithm is EVQ:
        model.replay_ratio = usual
    model.learn(1000, log_interval=None, reset_num_timesteps=False)
    print(f"{algorithm.__name__} after a million steps of Hopper's size: peak {megabytes('VmHWM'):.0f} MB in all")


if __name__ == "__main__":
    cases = [(one_size, size) for size in ((500, 2), (5000, 2), (500, 20), (5000, 20))]
    cases += [(long_run, ()), (on_frames, (EVAC, 4096)), (on_frames, (PPO, 4096))]
    replays = [(with_full_replay, (EVQ,)), (with_full_replay, (SAC,))]
    for function, arguments in replays if sys.argv[1:] == ["replay"] else cases + replays:
        process = multiprocessing.get_context("spawn").Process(target=function, args=arguments)
        process.start()
        process.join()
