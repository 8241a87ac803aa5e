"""Training speed, side by side on one thread: python benchmarks/speed.py [evpg|ppo|sac|a2c|criteria|gotodoor|threads]

Contestants take turns in short slices, and each ratio is the median over rounds, so that a slow
moment of the machine hits both sides.
"""

import argparse
import itertools
import runpy
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
import torch
from minigrid.wrappers import FlatObsWrapper
from screens import Catch
from stable_baselines3 import A2C, PPO, SAC
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure

from sb3_ev import EVAC, EVPG, EVQ, evm, evv

NETS = {"net_arch": {"pi": [128, 128], "vf": [128]}}
A2C_N_STEPS = (5, 32, 128, 512, 2048)

#: Runs for a moment, and returns its steps per second.
Contestant = Callable[[], float]


def training(model, n_steps: int, n_threads: int = 1, log_interval: int | None = 1) -> Contestant:
    def run() -> float:
        torch.set_num_threads(n_threads)
        model.set_random_seed(model.num_timesteps)  # So that no contestant's run depends on the others'.
        steps, start = model.num_timesteps, time.perf_counter()
        model.learn(n_steps, log_interval=log_interval, reset_num_timesteps=False)
        return (model.num_timesteps - steps) / (time.perf_counter() - start)

    return run


def bare_environment(n_steps: int = 10_000) -> Contestant:
    env = gym.make("CartPole-v1")
    actions = np.random.default_rng(0).integers(2, size=n_steps)

    def run() -> float:
        env.reset(seed=0)
        start = time.perf_counter()
        for action in actions:
            if any(env.step(action)[2:4]):
                env.reset()
        return n_steps / (time.perf_counter() - start)

    return run


def evpg(n_envs: int = 1, **settings) -> EVPG:
    # The default rate is tuned for a narrower policy.
    settings = {"learning_rate": 3e-3, "policy_kwargs": NETS, "seed": 0} | settings
    return EVPG("MlpPolicy", make_vec_env("CartPole-v1", n_envs), **settings)


def race(contestants: dict[str, Contestant], rounds: int) -> dict[str, list[float]]:
    for run in contestants.values():
        run()
    speeds = [[run() for run in contestants.values()] for _ in range(rounds)]
    return dict(zip(contestants, map(list, zip(*speeds, strict=True)), strict=True))


def report(label: str, speeds: dict[str, list[float]], first: str, second: str) -> None:
    ratios = np.divide(speeds[first], speeds[second])
    low, middle, high = np.percentile(ratios, [25, 50, 75])
    rates = ", ".join(f"{name} {statistics.median(speeds[name]):,.0f}" for name in (first, second))
    print(f"{label}: {middle:.2f} (quartiles {low:.2f} to {high:.2f}; steps per second: {rates})", flush=True)


def against_ppo(rounds: int) -> None:
    """Every constructor's defaults. Nine rounds take ours through a run of about 100,000 steps."""
    tasks = {
        "CartPole": (lambda: gym.make("CartPole-v1"), (EVAC,)),
        "FrozenLake": (lambda: gym.make("FrozenLake-v1"), (EVAC,)),
        "Blackjack": (lambda: gym.wrappers.FlattenObservation(gym.make("Blackjack-v1")), (EVAC,)),
        "Hopper": (lambda: gym.make("Hopper-v5"), (EVAC,)),
        "84 by 84 frames": (Catch, (EVAC,)),
    }
    for task, (make_env, algorithms) in tasks.items():
        policy, n_steps = ("CnnPolicy", 1000) if make_env is Catch else ("MlpPolicy", 10_000)
        contestants = {each.__name__: training(each(policy, make_env(), seed=0), n_steps) for each in algorithms}
        contestants["PPO"] = training(PPO(policy, make_env(), seed=0), 2048)
        speeds = race(contestants, 1 if make_env is Catch else rounds)
        for algorithm in algorithms:
            report(f"{algorithm.__name__}'s speed over PPO's on {task}", speeds, algorithm.__name__, "PPO")


def default_evpg(rounds: int) -> None:
    """Each round is a whole run of 100,000 steps, since the batches grow as a model ages."""
    battery = runpy.run_path(str(Path(__file__).parents[1] / "examples" / "battery.py"))["Battery"]
    for task, make_env in {"CartPole": lambda: gym.make("CartPole-v1"), "the battery": battery}.items():
        peer = training(PPO("MlpPolicy", make_env(), seed=0), 4096)
        speeds = {"EVPG": [], "PPO": []}
        for seed in range(rounds):
            speeds["EVPG"].append(training(EVPG("MlpPolicy", make_env(), seed=seed), 100_000)())
            speeds["PPO"].append(peer())
        report(f"EVPG's speed over PPO's on {task}", speeds, "EVPG", "PPO")


def against_sac(rounds: int) -> None:
    """Every constructor's defaults on Hopper. The round that warms up takes each past its ``learning_starts``."""
    slices = {EVQ: 4000, PPO: 2048, SAC: 150}
    contestants = {
        each.__name__: training(each("MlpPolicy", gym.make("Hopper-v5"), seed=0), n_steps)
        for each, n_steps in slices.items()
    }
    speeds = race(contestants, rounds)
    for peer in ("SAC", "PPO"):
        report(f"EVQ's speed over {peer}'s on Hopper", speeds, "EVQ", peer)


def against_a2c(rounds: int) -> None:
    for n_envs in (1, 8):
        ours = evpg(n_envs, n_episodes=max(2, n_envs))
        contestants = {"EVv": training(ours, 10_000), "bare": bare_environment()}
        for n_steps in A2C_N_STEPS:
            peer = A2C("MlpPolicy", make_vec_env("CartPole-v1", n_envs), n_steps=n_steps, policy_kwargs=NETS, seed=0)
            contestants[f"A2C n_steps={n_steps}"] = training(peer, 500 * n_envs)
        speeds = race(contestants, rounds)
        fastest = max((name for name in speeds if "A2C" in name), key=lambda name: statistics.median(speeds[name]))
        print(f"EVv's last episodes took {np.mean(ours.rollout_buffer.lengths):.0f} steps on average.")
        report(f"EVv's speed over SB3's A2C, {n_envs} environment(s)", speeds, "EVv", fastest)
        report(f"EVv's speed over the bare environment's, {n_envs} environment(s)", speeds, "EVv", "bare")


def against_least_squares(rounds: int) -> None:
    """With the policy held still, all criteria play the very same episodes. An untrained policy's are short."""
    for n_episodes, logs in itertools.product((2, 20, 100), (["csv"], [])):
        with tempfile.TemporaryDirectory() as folder:
            contestants = {}
            for criterion in ("a2c", "evs", "evv"):
                model = evpg(criterion=criterion, n_episodes=n_episodes, learning_rate=0, baseline_learning_rate=1e-3)
                model.set_logger(configure(f"{folder}/{criterion}", logs))
                contestants[criterion] = training(model, 4_000)
            speeds = race(contestants, rounds)
        for criterion in ("evs", "evv"):
            label = f"Time per step of {criterion} over a2c, K = {n_episodes}, logs {'on' if logs else 'off'}"
            report(label, speeds, "a2c", criterion)


def on_gotodoor(rounds: int) -> None:
    """The paper's wide nets on episodes of a few steps, with the policy held still. It is EV's dearest case."""
    criteria = {"a2c": "a2c", "evv": evv, "evm": evm, "custom": lambda estimate: evv(estimate)}
    nets = {"net_arch": [128], "activation_fn": torch.nn.ReLU}
    for n_episodes in (5, 10, 20, 50):
        contestants = {}
        for name, criterion in criteria.items():
            env = make_vec_env("MiniGrid-GoToDoor-5x5-v0", n_episodes, wrapper_class=FlatObsWrapper)
            settings = {"n_episodes": n_episodes, "baseline_learning_rate": 1e-3, "center_returns": False, "seed": 0}
            model = EVPG("MlpPolicy", env, 0, criterion=criterion, policy_kwargs=nets, **settings)
            contestants[name] = training(model, 600, log_interval=None)
        speeds = race(contestants, rounds)
        for name in list(criteria)[1:]:
            report(f"Time per step of {name} over criterion='a2c' on GoToDoor, K = {n_episodes}", speeds, "a2c", name)


def against_one_thread(rounds: int, default_threads: int = torch.get_num_threads()) -> None:
    for n_episodes in (2, 20):
        contestants = {
            name: training(evpg(n_episodes=n_episodes), 10_000, n_threads)
            for name, n_threads in (("default", default_threads), ("one", 1))
        }
        label = f"Speed on {default_threads} threads over one, K = {n_episodes}"
        report(label, race(contestants, rounds), "default", "one")


if __name__ == "__main__":
    parts = {
        "evpg": default_evpg,
        "ppo": against_ppo,
        "sac": against_sac,
        "a2c": against_a2c,
        "criteria": against_least_squares,
        "gotodoor": on_gotodoor,
        "threads": against_one_thread,
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", nargs="?", choices=parts)
    parser.add_argument("--rounds", type=int, default=9)
    options = parser.parse_args()
    torch.set_num_threads(1)
    for name in [options.part] if options.part else parts:
        parts[name](options.rounds)
