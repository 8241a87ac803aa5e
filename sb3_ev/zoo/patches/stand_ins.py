"""This module replaces RL Zoo's evaluation, its subprocesses and its search for run folders."""

import glob
import os
import signal
import time
from collections import ChainMap
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from types import ModuleType, SimpleNamespace
from typing import Any

import gymnasium as gym
from huggingface_sb3 import EnvironmentName
from rl_zoo3 import exp_manager, utils
from sb3_contrib.common.maskable.callbacks import MaskableEvalCallback
from sb3_contrib.common.maskable.utils import get_action_masks
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.vec_env import SubprocVecEnv, VecEnv

from sb3_ev.algorithms import ALGORITHMS
from sb3_ev.algorithms.common.base import Algorithm
from sb3_ev.policies.kinds import is_maskable

MOST_PROCESSES = 1_000
_SECONDS_TO_CLOSE = 20


class MaskAwareEvalCallback(MaskableEvalCallback):
    """This callback uses masks if the model's policy takes them, and is SB3's own otherwise."""

    def _on_step(self) -> bool:
        return super()._on_step() if is_maskable(self.model.policy_class) else EvalCallback._on_step(self)


@contextmanager
def evaluating_with(**callbacks: type[EvalCallback]) -> Iterator[None]:
    """Put these callbacks in Zoo's module for the while, so that other algorithms keep Zoo's or the user's."""
    usual = {name: getattr(exp_manager, name) for name in callbacks}
    vars(exp_manager).update(callbacks)
    try:
        yield
    finally:
        vars(exp_manager).update(usual)


def patch_enjoy(enjoy: ModuleType) -> None:
    """Have our models that Zoo's ``enjoy`` module loads read masks from the environment that it has just made."""
    make_env = enjoy.create_test_env
    envs: list[VecEnv] = []

    def create_test_env(*args: object, **kwargs: object) -> VecEnv:
        envs[:] = [make_env(*args, **kwargs)]
        return envs[0]

    def load(algorithm: type[Algorithm], path: str, **kwargs: Any) -> Algorithm:
        model = algorithm.load(path, **kwargs)
        if is_maskable(model.policy_class):
            predict = model.predict
            vars(model)["predict"] = lambda *a, **k: predict(*a, **k | {"action_masks": get_action_masks(envs[0])})
        return model

    class Loaders(ChainMap):
        def __getitem__(self, algo: str) -> object:
            found = super().__getitem__(algo)
            return SimpleNamespace(load=partial(load, found)) if algo in ALGORITHMS else found

    vars(enjoy).update(create_test_env=create_test_env, ALGOS=Loaders(enjoy.ALGOS))


def make_vec_env(env_fns: list[Callable[[], gym.Env]], start_method: str | None = None) -> SubprocVecEnv:
    """Return a ``SubprocVecEnv`` whose workers leave Ctrl-C to the main process."""
    if len(env_fns) > MOST_PROCESSES:
        raise ValueError(
            f"--vec-env subproc starts a process for each environment, {MOST_PROCESSES:,} at most. Lower n_envs."
        )
    return SubprocVecEnv([partial(_make_in_worker, make) for make in env_fns], start_method)


def _make_in_worker(make: Callable[[], gym.Env]) -> gym.Env:
    # A terminal sends Ctrl-C to every process. Unlike SIG_IGN, a handler does not pass to programs that this starts.
    signal.signal(signal.SIGINT, lambda *_: None)
    return make()


@contextmanager
def closing_safely() -> Iterator[None]:
    """Replace SB3's ``close``, which can hang after a step that was cut short, and which Zoo calls before it saves.

    The class is changed for the while, since a subclass or a patched object would lose the collector's fast path.
    """
    vec_env_class: Any = SubprocVecEnv
    usual = vec_env_class.close
    vec_env_class.close = _close
    try:
        yield
    finally:
        vec_env_class.close = usual


def _close(env: SubprocVecEnv) -> None:
    if env.closed:
        return
    env.closed = True
    for remote in env.remotes:
        with suppress(OSError):
            remote.send(("close", None))
    deadline = time.monotonic() + _SECONDS_TO_CLOSE
    for process, remote in zip(env.processes, env.remotes, strict=True):
        # A worker cannot end before its last reply is taken. Its end of the pipe closes when it does.
        with suppress(EOFError, OSError), remote:
            while remote.poll(max(0, deadline - time.monotonic())):
                remote.recv_bytes()
        process.join(max(0, deadline - time.monotonic()))
        if process.is_alive():
            process.kill()
            process.join()


def latest_run_id(log_path: str, env_name: EnvironmentName) -> int:
    """Return the newest id. Zoo would take brackets in a path for a pattern, and write over the first run."""
    return utils.get_latest_run_id(glob.escape(log_path), env_name)


def model_path(exp_id: int, folder: str, algo: str, env_name: EnvironmentName, *which: Any) -> tuple[str, str, str]:
    """Return Zoo's paths of a model. Without an id, pass over runs that failed, are under way, or were searches."""
    if exp_id == 0:
        runs = os.path.join(folder, algo)
        for run_id in range(latest_run_id(runs, env_name), 0, -1):
            run = os.path.join(runs, f"{env_name}_{run_id}")
            try:
                return utils.get_model_path(run_id, folder, algo, env_name, *which)
            except (AssertionError, ValueError):
                # A finished run is the one that is meant, even if it lacks a best model or a checkpoint.
                if os.path.isfile(os.path.join(run, f"{env_name}.zip")):
                    raise
                if os.path.isdir(run):
                    print(f"Passing over {run}, which has no finished model.")
    return utils.get_model_path(exp_id, folder, algo, env_name, *which)
