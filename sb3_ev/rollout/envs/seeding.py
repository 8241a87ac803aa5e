"""Giving each episode of a VecEnv a start of our choice, with one reset per episode.

A VecEnv resets an environment by itself when its episode ends, and passes no seed. So we step in between the two.
"""

import inspect
import math
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from functools import partial
from multiprocessing.connection import Connection
from typing import Any, NamedTuple

import gymnasium as gym
import torch
from stable_baselines3.common.atari_wrappers import EpisodicLifeEnv
from stable_baselines3.common.vec_env import DummyVecEnv, SubprocVecEnv, VecEnv

from sb3_ev.rollout.envs.resets import allows_early_resets
from sb3_ev.support.generators import PrivateGenerators, keeping_torch_generators, seed_global_generators

Options = dict[str, Any] | None
#: The attribute through which a worker process seeds its global generators.
_SEED_GENERATORS = "sb3_ev_seed_generators"


class Start(NamedTuple):
    """The arguments of a reset. The seed also serves the global generators of NumPy, Python and torch."""

    seed: int | None
    options: Options = None

    def arguments(self) -> dict[str, Any]:
        return {"seed": self.seed, "options": self.options} if self.options else {"seed": self.seed}


def why_no_seeds(env: VecEnv) -> str | None:
    """What keeps the episodes from getting seeds of their own, with the cure, or None if nothing does."""
    if not isinstance(env.unwrapped, DummyVecEnv | SubprocVecEnv):
        return f"{type(env.unwrapped).__name__} cannot pass a seed to each episode. Use DummyVecEnv or SubprocVecEnv"
    if not allows_early_resets(env):
        return "this Monitor forbids a reset with a seed. Give it allow_early_resets=True"
    if any(env.env_is_wrapped(EpisodicLifeEnv)):
        return "under EpisodicLifeEnv an episode goes on from the last one. Remove that wrapper"
    return None


class SeededResets:
    """Inside ``active``, every reset of the environments, the VecEnv's own included, takes the start that is chosen.

    :param choose: gives the start, from an environment's index and the start that the user has set for it
    :param note: gets the index and the first observation, from beneath any VecEnv wrapper
    :param device: an environment that seeds torch would reseed this device's generator too
    """

    def __init__(
        self,
        env: VecEnv,
        choose: Callable[[int, Start], Start],
        note: Callable[[int, Any], None],
        device: torch.device,
    ) -> None:
        self.bare = env.unwrapped
        self.choose = choose
        self.note = note
        self.device = device
        #: An episode is cut off after so many steps, as by a time limit.
        self.longest = math.inf
        #: At a time limit, a worker's last info gets what these methods of its environment return, under these keys.
        self.read_at_time_limit: dict[str, str] = {}
        self._generators: dict[int, PrivateGenerators] = {}
        if isinstance(self.bare, SubprocVecEnv):
            self.bare.set_attr(_SEED_GENERATORS, seed_global_generators)

    @contextmanager
    def active(self) -> Iterator[None]:
        with ExitStack() as undo:
            if isinstance(self.bare, SubprocVecEnv):
                pipes = [_SeedingPipe(self, index, pipe) for index, pipe in enumerate(self.bare.remotes)]
                undo.enter_context(_replaced(self.bare, "remotes", pipes))
            for index, env in enumerate(self.bare.envs if isinstance(self.bare, DummyVecEnv) else ()):
                if index not in self._generators:
                    self._generators[index] = PrivateGenerators()
                self._generators[index].start_batch()
                calls = _SeedingCalls(self, index, env, self._generators[index])
                undo.enter_context(_replaced(env, "reset", _StandIn.of(env.reset, calls.reset)))
                if self._generators[index] or self.longest < math.inf:
                    undo.enter_context(_replaced(env, "step", _StandIn.of(env.step, calls.step)))
            yield

    def untie(self) -> None:
        """Give each environment noise of its own, from its next reset on."""
        first = draw_seed()
        self.bare.seed(first)
        for index in range(self.bare.num_envs if isinstance(self.bare, SubprocVecEnv) else 0):
            self.bare.env_method(_SEED_GENERATORS, first + index, indices=index)


def draw_seed() -> int:
    """The seed comes from torch, so that whatever seeds or restores a run does so here too."""
    return int(torch.randint(2**31 - 2**20, ()))


@contextmanager
def _replaced(owner: object, name: str, value: object) -> Iterator[None]:
    attributes = vars(owner)
    before = {name: attributes[name]} if name in attributes else {}
    attributes[name] = value
    try:
        yield
    finally:
        del attributes[name]
        attributes.update(before)


class _SeedingCalls:
    """Stands in for the methods of an environment in this process."""

    def __init__(self, resets: SeededResets, index: int, env: gym.Env, generators: PrivateGenerators) -> None:
        self._resets = resets
        self._index = index
        self._reset = env.reset
        self._step = env.step
        self._generators = generators
        self._age = 0

    def reset(self, *, seed: int | None = None, options: Options = None) -> tuple[Any, dict[str, Any]]:
        start = self._resets.choose(self._index, Start(seed, options))
        device = self._resets.device
        self._age = 0
        if start.seed is not None:
            self._generators.start_episode(start.seed)
        with nullcontext() if device.type == "cpu" else keeping_torch_generators(device), self._generators:
            observation, info = self._reset(**start.arguments())
        self._resets.note(self._index, observation)
        return observation, info

    def step(self, action: Any) -> tuple[Any, ...]:
        with self._generators:
            observation, reward, terminated, truncated, info = self._step(action)
        self._age += 1
        return observation, reward, terminated, truncated or self._age >= self._resets.longest, info


class _StandIn(partial):
    """Replaces one method of an environment. A copy that a callback makes of that environment gets the real one."""

    real: Callable[..., Any]

    @classmethod
    def of(cls, real: Callable[..., Any], call: Callable[..., Any]) -> "_StandIn":
        stand_in = cls(call)
        stand_in.real = real
        return stand_in

    def __reduce__(self) -> tuple[Any, ...]:
        return partial, (self.real.__func__, self.real.__self__) if inspect.ismethod(self.real) else (self.real,)


class _SeedingPipe:
    """Stands in for the pipe to a worker, and does here what the worker does after an episode's last step."""

    def __init__(self, resets: SeededResets, index: int, pipe: Connection) -> None:
        self._resets = resets
        self._index = index
        self._pipe = pipe
        self._awaited: str | None = None
        self._reset_info = resets.bare.reset_infos[index]
        self._age = 0

    def __getattr__(self, name: str) -> Any:
        return getattr(self._pipe, name)

    def send(self, message: tuple[str, Any]) -> None:
        command, data = message
        if command == "step":
            self._pipe.send(("env_method", ("step", (data,), {})))
        elif command == "reset":
            self._send_reset(Start(*data))
        else:
            self._pipe.send(message)
        self._awaited = command

    def recv(self) -> Any:
        awaited = self._awaited
        self._awaited = None
        if awaited == "reset":
            return self._receive_reset(), self._reset_info
        if awaited != "step":
            return self._pipe.recv()
        observation, reward, terminated, truncated, info = self._pipe.recv()
        self._age += 1
        truncated = truncated or self._age >= self._resets.longest
        info["TimeLimit.truncated"] = truncated and not terminated
        for key, method in self._resets.read_at_time_limit.items() if truncated and not terminated else ():
            self._pipe.send(("env_method", (method, (), {})))
            info.setdefault(key, self._pipe.recv())
        if terminated or truncated:
            info["terminal_observation"] = observation
            self._send_reset(Start(None))
            observation = self._receive_reset()
        return observation, reward, terminated or truncated, info, self._reset_info

    def _send_reset(self, asked: Start) -> None:
        start = self._resets.choose(self._index, asked)
        self._age = 0
        if start.seed is not None:
            self._pipe.send(("env_method", (_SEED_GENERATORS, (start.seed,), {})))
            self._pipe.recv()
        self._pipe.send(("reset", tuple(start)))

    def _receive_reset(self) -> Any:
        observation, self._reset_info = self._pipe.recv()
        self._resets.note(self._index, observation)
        return observation
