"""Environments in subprocesses that let a run save its model after Ctrl-C."""

import signal
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import gymnasium as gym
from stable_baselines3.common.vec_env import SubprocVecEnv

MOST_PROCESSES = 1_000
_SECONDS_TO_CLOSE = 20


def make_vec_env(env_fns: list[Callable[[], gym.Env]], start_method: str | None = None) -> SubprocVecEnv:
    """A ``SubprocVecEnv`` whose workers leave Ctrl-C to the main process."""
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
    """Zoo closes the environments before it saves. SB3's ``close`` can fail or hang after a step that was cut short.

    The class is changed for the while, since a subclass or a patched object would lose the collector's fast path.
    """
    vec_env_class: Any = SubprocVecEnv
    usual, vec_env_class.close = vec_env_class.close, _close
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
