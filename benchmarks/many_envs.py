"""EVAC beside PPO with as many environments as a GPU simulator has: python benchmarks/many_envs.py [--seeds N]

Both get 8 steps of each environment per batch. PPO makes 5 passes in 4 minibatches, as is usual with such simulators.
"""

import argparse
import time

import gymnasium as gym
import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecEnv

from sb3_ev import EVAC

LIMIT = 200


class Pendulums(VecEnv):
    """Pendulum-v1 in arrays. All start together, and so end together."""

    render_mode = None

    def __init__(self, n_envs, seed):
        single = gym.make("Pendulum-v1")
        super().__init__(n_envs, single.observation_space, single.action_space)
        self.rng, self.returns = np.random.default_rng(seed), []

    def reset(self):
        self.angle, self.speed = self.rng.uniform(-1, 1, (2, self.num_envs)) * [[np.pi], [1]]
        self.time = self.total = 0
        return self._observe()

    def _observe(self):
        return np.stack([np.cos(self.angle), np.sin(self.angle), self.speed], 1).astype(np.float32)

    def step_async(self, actions):
        self.torque = actions[:, 0]

    def step_wait(self):
        rewards = -(((self.angle + np.pi) % (2 * np.pi) - np.pi) ** 2 + self.speed**2 / 10 + self.torque**2 / 1000)
        self.speed = (self.speed + 0.75 * np.sin(self.angle) + 0.15 * self.torque).clip(-8, 8)
        self.angle, self.time, self.total = self.angle + self.speed / 20, self.time + 1, self.total + rewards.mean()
        if self.time < LIMIT:
            return self._observe(), rewards, np.zeros(self.num_envs, bool), [{}] * self.num_envs
        self.returns.append(self.total)
        infos = [{"terminal_observation": row, "TimeLimit.truncated": True} for row in self._observe()]
        return self.reset(), rewards, np.ones(self.num_envs, bool), infos

    def get_attr(self, name, indices=None):
        return [getattr(self, name)] * self.num_envs

    def env_is_wrapped(self, wrapper_class, indices=None):
        return [False] * self.num_envs

    def close(self, *args, **kwargs):
        pass

    set_attr = env_method = close


def contestants(n_envs, seed, **settings):
    return (
        EVAC("MlpPolicy", Pendulums(n_envs, seed), seed=seed, **settings),
        PPO("MlpPolicy", Pendulums(n_envs, seed), 1e-3, 8, 2 * n_envs, 5, seed=seed, **settings),
    )


def seconds(model, n_steps):
    start = time.process_time()
    model.learn(n_steps, log_interval=None, reset_num_timesteps=False)
    return time.process_time() - start


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    n_seeds = parser.parse_args().seeds
    torch.set_num_threads(1)
    for n_envs, n_episodes in ((256, 4), (4096, 2)):
        for seed in range(n_seeds):
            for model in contestants(n_envs, seed):
                model.learn(n_envs * n_episodes * LIMIT, log_interval=None)
                print(f"{n_envs} environments, {type(model).__name__}, seed {seed}: {np.round(model.env.returns)}")
        ours, theirs = contestants(n_envs, 0, policy_kwargs={"net_arch": [512, 256, 128]})
        ratios = [seconds(theirs, 8 * n_envs) / seconds(ours, 8 * n_envs) for _ in range(4)][1:]
        print(
            f"{n_envs} environments, layers of 512, 256 and 128: {np.median(ratios):.2f} times PPO's speed", flush=True
        )
