"""One way to call SB3's plain policies and sb3-contrib's maskable and recurrent ones."""

import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from itertools import accumulate
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.policies import BasePolicy
from stable_baselines3.common.type_aliases import PyTorchObs
from stable_baselines3.common.utils import obs_as_tensor
from torch import Tensor, nn
from torch.distributions import Distribution

DIVERGED = (
    "The policy's output is NaN or infinite. Scale the observations (VecNormalize), "
    "or lower learning_rate if the weights have diverged."
)


def map_observations(function: Callable[[Any], Any], observations: Any) -> Any:
    """Apply a function to an array of observations, or to each entry of Dict observations."""
    if isinstance(observations, dict):
        return {key: function(entry) for key, entry in observations.items()}
    return function(observations)


@dataclass(frozen=True)
class Episodes:
    """K episodes laid end to end: each tensor has ``sum(lengths)`` rows."""

    observations: PyTorchObs
    actions: Tensor
    lengths: Sequence[int]
    action_masks: Tensor | None = None

    def groups(self, size: int) -> Iterator["Episodes"]:
        """The same episodes, ``size`` at a time."""
        starts = [0, *accumulate(self.lengths)]
        for first in range(0, len(self.lengths), size):
            lengths = self.lengths[first : first + size]
            yield self._select(slice(starts[first], starts[first + len(lengths)]), lengths)

    def _select(self, rows: slice, lengths: Sequence[int]) -> "Episodes":
        observations = map_observations(lambda entry: entry[rows], self.observations)
        masks = None if self.action_masks is None else self.action_masks[rows]
        return Episodes(observations, self.actions[rows], lengths, masks)


class Evaluation(NamedTuple):
    """What the networks say of each step. All three have shape (steps,)."""

    values: Tensor
    log_probs: Tensor
    entropies: Tensor


def _is_contrib_policy(policy_class: type, family: str, name: str) -> bool:
    # Nothing can derive from a class that was never imported, so sb3-contrib stays optional.
    module = sys.modules.get(f"sb3_contrib.common.{family}.policies")
    return module is not None and issubclass(policy_class, getattr(module, name))


def is_maskable(policy_class: type) -> bool:
    return _is_contrib_policy(policy_class, "maskable", "MaskableActorCriticPolicy")


def is_recurrent(policy_class: type) -> bool:
    return _is_contrib_policy(policy_class, "recurrent", "RecurrentActorCriticPolicy")


def blank_memory(policy: Any, n_rows: int) -> Tensor | None:
    """The LSTM state before an episode: (actor or critic, hidden or cell, layer, row, unit)."""
    if not is_recurrent(type(policy)):
        return None
    n_layers, _, n_units = policy.lstm_hidden_state_shape
    return torch.zeros(2, 2, n_layers, n_rows, n_units, device=policy.device)


def extra_inputs(n_rows: int, masks: Any, memory: Tensor | None) -> dict[str, Any]:
    """The keyword arguments that maskable and recurrent policies take beyond a plain one's."""
    inputs = {} if masks is None else {"action_masks": masks}
    if memory is not None:
        from sb3_contrib.common.recurrent.type_aliases import RNNStates

        inputs["lstm_states"] = RNNStates(tuple(memory[0]), tuple(memory[1]))
        inputs["episode_starts"] = memory.new_zeros(n_rows)
    return inputs


def evaluate(policy: Any, steps: Episodes, memory: Tensor | None = None) -> Evaluation:
    """Run the networks once. A recurrent policy needs the memory that each episode starts from."""
    n_rows = len(steps.actions)
    if isinstance(policy.action_space, spaces.Discrete):
        actions = steps.actions.long().flatten()
    else:
        actions = steps.actions.reshape(n_rows, -1).float()
    inputs = extra_inputs(n_rows, steps.action_masks, memory)
    with explaining_nan():
        values, log_probs, entropies = policy.evaluate_actions(steps.observations, actions, **inputs)
    # As in SB3, a distribution with no closed-form entropy gets the sampled one.
    return Evaluation(values.flatten(), log_probs, -log_probs if entropies is None else entropies)


@contextmanager
def explaining_nan() -> Iterator[None]:
    """Reword the error that torch's distributions raise for a NaN parameter."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith("Expected parameter"):
            raise ValueError(DIVERGED) from error
        raise


def release_distribution(policy: Any) -> None:
    """SB3 keeps the last distribution, and with it a graph that holds memory and defeats ``deepcopy``."""
    holder = getattr(policy, "action_dist", None)
    for name in ("distribution", "distributions"):
        if isinstance(getattr(holder, name, None), Distribution | list):
            setattr(holder, name, None)


@contextmanager
def evaluation_mode(policy: BasePolicy) -> Iterator[None]:
    """Switch dropout and batch statistics off, then give each module its own mode back."""
    training = [module for module in policy.modules() if module.training]
    if training:
        policy.set_training_mode(False)
    try:
        yield
    finally:
        for module in training:
            module.training = True


@contextmanager
def example_episodes(policy: BasePolicy) -> Iterator[Episodes]:
    """A few made-up steps to show a policy's structure. Its outputs on them may be NaN, and are not checked."""
    n_rows = 3
    observations = obs_as_tensor(_example_rows(policy.observation_space, n_rows), policy.device)
    actions = torch.as_tensor(_example_rows(policy.action_space, n_rows), device=policy.device)
    validating = Distribution._validate_args
    Distribution.set_default_validate_args(False)
    try:
        yield Episodes(observations, actions, [n_rows])
    finally:
        Distribution.set_default_validate_args(validating)


def _example_rows(space: spaces.Space, n_rows: int) -> Any:
    if isinstance(space, spaces.Dict):
        return {key: _example_rows(entry, n_rows) for key, entry in space.items()}
    if isinstance(space, spaces.Box):
        return np.stack([np.clip(1, space.low, space.high).astype(space.dtype)] * n_rows)
    return np.full((n_rows, *(space.shape or ())), isinstance(space, spaces.MultiBinary), dtype=space.dtype)


_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")
_own_hooks = attrgetter(*_HOOKS)
_global_hooks = attrgetter(*(f"_global{name}" for name in _HOOKS))


def is_altered(thing: Any) -> bool:
    """Whether hooks or a patched method make an object behave unlike its class."""
    if not _method_names(thing.__class__).isdisjoint(vars(thing)):
        return True
    return isinstance(thing, nn.Module) and any(_own_hooks(thing) + _global_hooks(nn.modules.module))


@lru_cache
def _method_names(cls: type) -> frozenset[str]:
    return frozenset(name for name in dir(cls) if callable(getattr(cls, name, None)))
