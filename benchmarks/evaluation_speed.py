"""This times compare_policies against one evaluate_policy per policy, and measures its memory.

python benchmarks/evaluation_speed.py
"""

import statistics
import time
import tracemalloc

import gymnasium as gym
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy

from sb3_ev import compare_policies

# Every episode of this task has as many steps, so both sides do the same work.
TASK = "Pendulum-v1"
STEPS = 50
EPISODES = 100
SEEDS = (11, 12, 13)
gym.register("ShortPendulum-v0", gym.spec(TASK).entry_point, max_episode_steps=STEPS)


def seconds(function, *arguments, **options):
    start = time.process_time()
    function(*arguments, **options)
    return time.process_time() - start


def time_ratio(models, given, n_envs, seed):
    env = make_vec_env("ShortPendulum-v0", n_envs, seed=seed)
    theirs = sum(seconds(evaluate_policy, model, env, EPISODES) for model in models.values())
    return seconds(compare_policies, models, given or env, EPISODES, seed=seed) / theirs


def peak_kilobytes(models, n_steps):
    env = gym.make(TASK, max_episode_steps=n_steps)
    tracemalloc.start()
    compare_policies(models, env, 1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1000


def main():
    torch.set_num_threads(1)
    models = {f"model {seed}": PPO("MlpPolicy", TASK, seed=seed, device="cpu") for seed in (0, 1)}
    compare_policies(models, TASK, 1)  # The first call pays for imports.
    print(f"The time over that of evaluate_policy, for 2 models and {EPISODES} episodes of {STEPS} steps:")
    cases = {"one environment": (None, 1), "10 environments": (None, 10), "an id, against one": ("ShortPendulum-v0", 1)}
    for name, case in cases.items():
        ratios = [time_ratio(models, *case, seed) for seed in SEEDS]
        print(f"  {name}: {statistics.median(ratios):.2f} ({min(ratios):.2f} to {max(ratios):.2f})")
    for n_steps in (500, 2_500):
        print(f"The peak memory over {n_steps:,} steps: {peak_kilobytes(models, n_steps):.0f} kB")


if __name__ == "__main__":
    main()
