"""Drawing random numbers, or reseeding, without disturbing a run's own stream."""

import math
import pickle
import random
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple

import numpy as np
import torch


class _GlobalGenerator(NamedTuple):
    """How to handle one library's global generator. ``position`` changes with every draw."""

    get: Callable[[], Any]
    put: Callable[[Any], object]
    seed: Callable[[int], object]
    spare: Callable[[], Any]
    position: Callable[[], object]


_GLOBAL_GENERATORS = (
    # Exchanging NumPy's bit generator is fifty times as quick as copying its state.
    _GlobalGenerator(
        np.random.get_bit_generator,  # type: ignore[attr-defined]
        np.random.set_bit_generator,  # type: ignore[attr-defined]
        np.random.seed,
        np.random.MT19937,
        lambda: pickle.dumps(np.random.get_bit_generator().state),  # type: ignore[attr-defined]
    ),
    _GlobalGenerator(random.getstate, random.setstate, random.seed, random.getstate, random.getstate),
    _GlobalGenerator(
        torch.get_rng_state,
        torch.set_rng_state,
        torch.default_generator.manual_seed,
        torch.get_rng_state,
        lambda: torch.get_rng_state().numpy().tobytes(),
    ),
)
#: A generator that an environment has left alone for so many episodes is not exchanged until it is watched again.
_WATCHED_EPISODES = 2


def seed_global_generators(seed: int, generators: Iterable[_GlobalGenerator] = _GLOBAL_GENERATORS) -> None:
    """Seed those of NumPy, Python and torch. Each gets a seed of its own, since they share one algorithm."""
    for generator in generators:
        generator.seed((seed + 1 + _GLOBAL_GENERATORS.index(generator) * 2**30) % 2**32)


class PrivateGenerators:
    """One environment's own state of the global generators, which is in force inside ``with``."""

    def __init__(self) -> None:
        self._states = {generator: generator.spare() for generator in _GLOBAL_GENERATORS}
        self._unused: dict[_GlobalGenerator, object] = dict.fromkeys(_GLOBAL_GENERATORS)
        self._n_episodes = 0
        self._n_batches = 0
        self._watches_again = False

    def __bool__(self) -> bool:
        """Whether the environment may draw from any of them."""
        return bool(self._states) or self._watches_again

    def __enter__(self) -> None:
        for generator, state in self._states.items():
            self._states[generator] = generator.get()
            generator.put(state)

    def __exit__(self, *error: object) -> None:
        self.__enter__()

    def start_batch(self) -> None:
        """An environment may draw in only some episodes, so all generators are watched again, ever more seldom."""
        self._n_batches += 1
        self._watches_again |= math.isqrt(self._n_batches) ** 2 == self._n_batches and not self._unused

    def start_episode(self, seed: int) -> None:
        """Seed them, and take note of which ones the last episode drew from."""
        if self._watches_again:
            self._unused = dict.fromkeys(each for each in _GLOBAL_GENERATORS if each not in self._states)
            self._states |= {each: each.spare() for each in self._unused}
            self._n_episodes = 0
            self._watches_again = False
        with self:
            if self._n_episodes:
                self._unused = {each: was for each, was in self._unused.items() if each.position() == was}
            seed_global_generators(seed, self._states)
            self._unused = {each: each.position() for each in self._unused}
        self._n_episodes += 1
        if self._n_episodes > _WATCHED_EPISODES:
            self._states = {each: state for each, state in self._states.items() if each not in self._unused}
            self._unused = {}


@contextmanager
def keeping_torch_generators(device: torch.device) -> Iterator[None]:
    """Restores the CPU's generator, those of the device's kind, and CUDA's if it is in use."""
    kinds = ({device.type} | ({"cuda"} if torch.cuda.is_initialized() else set())) - {"cpu"}
    with ExitStack() as stack:
        stack.callback(torch.set_rng_state, torch.get_rng_state())
        for kind in kinds:
            count = torch.get_device_module(kind).device_count()
            stack.enter_context(torch.random.fork_rng(range(count), device_type=kind))
        yield
