"""All that ``predict(deterministic=True)`` does, as one module of tensors."""

from copy import copy, deepcopy
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.running_mean_std import RunningMeanStd
from stable_baselines3.common.vec_env import VecNormalize
from torch import Tensor, nn

from sb3_ev.policies.kinds import Policy, is_maskable, is_recurrent

OBSERVATION, ACTION, MASKS = "observation", "action", "action_masks"
STATES, NEXT_STATES = ["hidden", "cell"], ["next_hidden", "next_cell"]


def by_key(thing: Any) -> dict[str, Any]:
    """The entries of a Dict space, or of observations or statistics like it. Any other is its own only entry."""
    return dict(thing.items()) if isinstance(thing, dict | spaces.Dict) else {OBSERVATION: thing}


class Actor(nn.Module):
    """Takes the tensors of ``input_names`` and gives those of ``output_names``. It holds a copy of the policy."""

    def __init__(self, policy: Policy, normalizer: VecNormalize | None) -> None:
        super().__init__()
        self.policy = _cpu_copy(policy)
        self.is_maskable, self.is_recurrent = is_maskable(type(policy)), is_recurrent(type(policy))
        self.keys = list(by_key(policy.observation_space))
        statistics = by_key(normalizer.obs_rms) if normalizer else {}
        self.scalers = nn.ModuleList(
            _Normalize(statistics[key], normalizer) if normalizer and key in statistics else nn.Identity()
            for key in self.keys
        )
        extras = [MASKS] * self.is_maskable + STATES * self.is_recurrent
        self.output_names = [ACTION, *NEXT_STATES * self.is_recurrent]
        taken = {*extras, *self.output_names}
        self.input_names = [f"{OBSERVATION}.{key}" if key in taken else key for key in self.keys] + extras
        if self.is_recurrent:
            vars(self.policy)["_process_sequence"] = _lstm_step

    def forward(self, *inputs: Tensor) -> tuple[Tensor, ...]:
        policy, extras = self.policy, inputs[len(self.keys) :]
        entries = {key: scale(entry) for key, scale, entry in zip(self.keys, self.scalers, inputs, strict=False)}
        observations = entries if isinstance(policy.observation_space, spaces.Dict) else entries[OBSERVATION]
        states = ()
        if self.is_recurrent:
            starts = torch.zeros_like(extras[0][0, :, 0])
            actions, states = policy._predict(
                observations, lstm_states=extras, episode_starts=starts, deterministic=True
            )
        elif self.is_maskable:
            actions = policy._predict(observations, deterministic=True, action_masks=extras[0])
        else:
            actions = policy._predict(observations, deterministic=True)
        space = policy.action_space
        actions = actions.reshape(-1, *space.shape)
        if isinstance(space, spaces.Box):
            low, high = (torch.tensor(bound, dtype=actions.dtype) for bound in (space.low, space.high))
            actions = low + (actions + 1) / 2 * (high - low) if policy.squash_output else actions.clamp(low, high)
        return actions, *states


class _Normalize(nn.Module):
    """In double precision, as ``VecNormalize`` is: a float would round away a small spread about a large mean."""

    mean: Tensor
    std: Tensor

    def __init__(self, statistics: RunningMeanStd, normalizer: VecNormalize) -> None:
        super().__init__()
        self.register_buffer("mean", torch.tensor(statistics.mean, dtype=torch.float64))
        self.register_buffer("std", torch.tensor(np.sqrt(statistics.var + normalizer.epsilon), dtype=torch.float64))
        self.clip = float(normalizer.clip_obs)

    def forward(self, observations: Tensor) -> Tensor:
        return ((observations.double() - self.mean) / self.std).float().clamp(-self.clip, self.clip)


def _lstm_step(
    features: Tensor, states: tuple[Tensor, Tensor], starts: Tensor, lstm: nn.LSTM
) -> tuple[Tensor, tuple[Tensor, Tensor]]:
    """One step of each row. sb3-contrib's own branches on the episode starts, which a graph cannot do."""
    hiddens, cells = [], []
    for hidden, cell, weights in zip(*states, lstm.all_weights, strict=True):
        biases = weights[2:4] if lstm.bias else (None, None)
        gates = nn.functional.linear(features, weights[0], biases[0]) + nn.functional.linear(
            hidden, weights[1], biases[1]
        )
        admit, forget, candidate, emit = gates.chunk(4, 1)
        cells.append(forget.sigmoid() * cell + admit.sigmoid() * candidate.tanh())
        hiddens.append(features := emit.sigmoid() * cells[-1].tanh())
    return features, (torch.stack(hiddens), torch.stack(cells))


def _cpu_copy(policy: Policy) -> Any:
    """Without its optimizers, and without the graphs that its last pass left behind, which ``deepcopy`` refuses."""
    stand_ins: dict[int, object] = {}
    for module in policy.modules():
        for name, value in vars(module).items():
            if isinstance(value, torch.optim.Optimizer):
                stand_ins[id(value)] = None
            elif isinstance(value, Tensor) and not value.is_leaf:
                stand_ins[id(value)] = value.detach().clone()
            elif name == "action_dist":
                stand_ins[id(value)] = copy(value)
    twin = deepcopy(policy, stand_ins).cpu().requires_grad_(False)
    twin.set_training_mode(False)
    return twin
