"""A sampler draws actions: through any policy's own ``forward``, or in NumPy for SB3's stock MLP."""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import cast

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import Tensor, nn

from sb3_ev.policies.distributions import ActionDistributions
from sb3_ev.policies.episodes import Episodes, Observations, as_tensors
from sb3_ev.policies.evaluation import DIVERGED, explaining_nan
from sb3_ev.policies.kinds import Policy, extra_inputs, initial_lstm_states
from sb3_ev.policies.spaces import choice_counts
from sb3_ev.policies.stock import ACTIVATIONS, why_not_stock
from sb3_ev.support.checks import check_finite


class Sampler:
    """Draws one action for each of some environments, and keeps their LSTM states."""

    def __init__(self, policy: Policy, n_envs: int, path: str) -> None:
        self.policy = policy
        self.path = path
        #: Laid out as ``initial_lstm_states`` is, with a row for each environment. None without an LSTM.
        self.lstm_states = initial_lstm_states(policy, n_envs)
        #: The LSTM states that the latest actions were drawn from.
        self.previous_lstm_states = self.lstm_states

    def sample(self, indices: np.ndarray, observations: Observations, masks: np.ndarray | None) -> np.ndarray:
        check_finite("observation", observations)
        lstm_states = None if self.lstm_states is None else self.lstm_states[:, :, :, indices]
        # A callback may have switched modes since the last step.
        if self.policy.training:
            self.policy.set_training_mode(False)
        inputs = extra_inputs(len(indices), masks, lstm_states)
        with torch.no_grad(), explaining_nan():
            actions, *outputs = self.policy(as_tensors(observations, self.policy.device), **inputs)
        if self.lstm_states is not None:
            self.previous_lstm_states = self.lstm_states.clone()
            self.lstm_states[:, :, :, indices] = torch.stack([torch.stack(states) for states in outputs[-1]])
        return actions.cpu().numpy()

    def distribution_parameters(self, steps: Episodes) -> Tensor:
        """What the policy would do at some states, as ``ActionDistributions.flat`` gives it. It takes no LSTM."""
        with torch.no_grad():
            return torch.cat([ActionDistributions(self.policy, chunk).flat() for chunk in steps.chunks(self.policy)])

    def end_episode(self, index: int) -> None:
        if self.lstm_states is not None:
            self.lstm_states[:, :, :, index] = 0

    def is_stale(self) -> bool:
        """Whether the policy has changed in a way that this sampler would not follow."""
        return False


_NOISE_ROWS = 256
#: Environments times parameters. Beyond this NumPy saves nothing, and its threads would fight torch's.
_MOST_WORK = 2**23


class FastSampler(Sampler):
    """Reads the weights through views of torch's own memory, so it follows every in-place change."""

    def __init__(self, policy: Policy, n_envs: int) -> None:
        super().__init__(policy, n_envs, "numpy")
        self._watched: list[tuple[Mapping[str, nn.Parameter], str, int]] = []
        self._layers = [self._translate(layer) for layer in (*policy.mlp_extractor.policy_net, policy.action_net)]
        self._encode = _encoder(policy.observation_space)
        # Seeded from torch, so that whatever seeds or restores the plain path does so here too.
        generator = np.random.default_rng(int(torch.randint(2**62, ())))
        space = policy.action_space
        self._action_shape = space.shape or ()
        self._draw: Callable[..., np.ndarray] = generator.gumbel
        self._choose: Callable[[np.ndarray, np.ndarray], np.ndarray] = self._categorical
        if isinstance(space, spaces.Box):
            self._log_std = self._view(policy, "log_std")
            self._draw = generator.normal
            self._choose = self._gaussian
        elif isinstance(space, spaces.MultiBinary):
            self._draw = generator.logistic
            self._choose = self._bernoulli
        elif isinstance(space, spaces.MultiDiscrete):
            self._choose = self._multi_categorical
        self._noise_shape = (max(_NOISE_ROWS, n_envs), cast(nn.Linear, policy.action_net).out_features)
        self._noise = np.zeros(0)
        self._noise_used = 0

    def sample(self, indices: np.ndarray, observations: Observations, masks: np.ndarray | None) -> np.ndarray:
        outputs = self.outputs(cast(np.ndarray, observations))
        start = self._noise_used
        self._noise_used = self._noise_used + len(outputs)
        if self._noise_used > len(self._noise):
            self._noise = self._draw(size=self._noise_shape).astype(np.float32)
            start = 0
            self._noise_used = len(outputs)
        if not math.isfinite(outputs.item(0) if len(outputs) == 1 else outputs.sum()):
            check_finite("observation", observations)
            raise ValueError(DIVERGED)
        return self._choose(outputs, self._noise[start : self._noise_used])

    def outputs(self, observations: np.ndarray) -> np.ndarray:
        """The logits, or the Gaussian's mean."""
        x = self._encode(observations)
        for layer in self._layers:
            x = layer(x)
        return x

    def distribution_parameters(self, steps: Episodes) -> Tensor:
        outputs = self.outputs(cast(Tensor, steps.observations).numpy())
        space = self.policy.action_space
        if not np.isfinite(outputs).all():
            raise ValueError(DIVERGED)
        if isinstance(space, spaces.Box):
            return torch.as_tensor(np.concatenate([outputs, np.broadcast_to(np.exp(self._log_std), outputs.shape)], 1))
        logits = torch.as_tensor(outputs)
        if isinstance(space, spaces.MultiBinary):
            return nn.functional.logsigmoid(torch.stack([-logits, logits], -1)).flatten(1)
        return torch.cat([part.log_softmax(1) for part in logits.split(choice_counts(space).tolist(), 1)], 1)

    def is_stale(self) -> bool:
        return any(parameters[name].data_ptr() != address for parameters, name, address in self._watched)

    def _view(self, module: nn.Module, name: str) -> np.ndarray:
        parameter = getattr(module, name)
        self._watched.append((vars(module)["_parameters"], name, parameter.data_ptr()))
        return parameter.detach().numpy()

    def _translate(self, layer: nn.Module) -> Callable[[np.ndarray], np.ndarray]:
        if not isinstance(layer, nn.Linear):
            return partial(ACTIVATIONS[type(layer)], layer)
        weight = self._view(layer, "weight").T
        if layer.bias is None:
            return lambda x: x.dot(weight)
        bias = self._view(layer, "bias")[None]
        return lambda x: x.dot(weight) + bias

    def _categorical(self, logits: np.ndarray, gumbel: np.ndarray) -> np.ndarray:
        return (logits + gumbel).argmax(1)

    def _multi_categorical(self, logits: np.ndarray, gumbel: np.ndarray) -> np.ndarray:
        parts = np.split(logits + gumbel, choice_counts(self.policy.action_space).cumsum()[:-1], axis=1)
        return np.stack([part.argmax(1) for part in parts], axis=1)

    def _bernoulli(self, logits: np.ndarray, logistic: np.ndarray) -> np.ndarray:
        return (logits > logistic).astype(np.float32)

    def _gaussian(self, means: np.ndarray, normal: np.ndarray) -> np.ndarray:
        return (means + np.exp(self._log_std) * normal).reshape(-1, *self._action_shape)


def _encoder(space: spaces.Space) -> Callable[[np.ndarray], np.ndarray]:
    """SB3's preprocessing and flattening of a batch of observations."""
    if isinstance(space, spaces.Discrete):
        states = np.arange(space.n)
        return lambda rows: (rows.reshape(-1, 1) == states).astype(np.float32)
    if len(space.shape or ()) == 1:
        return lambda rows: rows.astype(np.float32, copy=False)
    return lambda rows: rows.reshape(len(rows), -1).astype(np.float32, copy=False)


def _why_not_fast(policy: Policy, n_envs: int) -> str | None:
    reason = why_not_stock(policy)
    if reason:
        return reason
    space = policy.observation_space
    if not isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiBinary) or is_image_space(space):
        return "the observations are images, MultiDiscrete or Dict"
    for parameter in policy.parameters():
        if type(parameter) is not nn.Parameter or not parameter.is_cpu or parameter.dtype != torch.float32:
            return "the weights are not plain float32 tensors on the CPU"
    if n_envs > 1 and n_envs * sum(parameter.numel() for parameter in policy.parameters()) > _MOST_WORK:
        return "it is faster for so many environments and weights"
    return None


def make_sampler(policy: Policy, n_envs: int) -> Sampler:
    reason = _why_not_fast(policy, n_envs)
    return Sampler(policy, n_envs, f"torch: {reason}") if reason else FastSampler(policy, n_envs)
