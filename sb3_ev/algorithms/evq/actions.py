"""A reader shows the Q net one kind of action, and takes Q's mean over a policy's actions.

``features`` (n, features) are the standardized observations. ``parameters`` describe the policy there, as
``ActionDistributions.flat`` does. All values are in the net's standard units.
"""

from abc import ABC, abstractmethod

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor

from sb3_ev.algorithms.evq.q_net import QNet, Query
from sb3_ev.policies.distributions import MASKED
from sb3_ev.policies.spaces import choice_counts, used_range

#: A discrete action's own output has this size, beside the one that all share.
_ACTION_GAIN = 0.4


class ActionReader(ABC):
    n_inputs: int
    n_outputs = 1

    @abstractmethod
    def encode(self, features: Tensor, actions: Tensor) -> Query:
        """Return the query whose values are Q. ``actions`` is (n, dimensions)."""

    @abstractmethod
    def draw(self, parameters: Tensor, noise: float = 1.0) -> Tensor:
        """Draw one action for each row. A Gaussian's std is multiplied by ``noise``."""

    @abstractmethod
    def slopes(self, net: QNet, features: Tensor, parameters: Tensor, actions: Tensor) -> tuple[Tensor, float]:
        """Given draws of the policy, return an unbiased estimate of V's slope in the parameters.

        The second result is the mean size of the advantages, which bonuses are measured against.
        """

    def encode_policy(self, features: Tensor, parameters: Tensor, noise: float = 1.0) -> Query:
        """Return the query whose values are V, or an unbiased estimate of it."""
        return self.encode(features, self.draw(parameters, noise))


class GaussianReader(ActionReader):
    """The action is an input, clipped as the environment gets it. The range that the policy starts in is -1 to 1."""

    def __init__(self, space: spaces.Box, units: np.ndarray | None, device: torch.device) -> None:
        arrays = [space.low.ravel(), space.high.ravel(), *used_range(space, units)]
        self.low, self.high, self.middle, self.half = torch.as_tensor(np.stack(arrays), dtype=torch.float32).to(device)
        self.n_inputs = len(self.low)

    def encode(self, features: Tensor, actions: Tensor) -> Query:
        return Query.of([features, (actions.float().clamp(self.low, self.high) - self.middle) / self.half])

    def draw(self, parameters: Tensor, noise: float = 1.0) -> Tensor:
        mean, std = parameters.chunk(2, 1)
        return mean.addcmul(std, torch.randn(std.shape, device=std.device), value=noise)

    def slopes(self, net: QNet, features: Tensor, parameters: Tensor, actions: Tensor) -> tuple[Tensor, float]:
        """With a = mean + std * noise, the slopes are dQ/da and noise * dQ/da: the reparameterization trick."""
        mean, std = parameters.chunk(2, 1)
        of_mean = net.input_slopes(self.encode(features, actions), self.n_inputs) / self.half
        size = (of_mean * (actions - mean)).sum(1).abs().mean().item()
        of_mean *= (self.low < actions) & (actions < self.high)
        return torch.cat([of_mean, of_mean * (actions - mean) / std], 1), size


class FactoredReader(ActionReader):
    """In ``MultiDiscrete`` and ``MultiBinary``, each dimension's choice is a one-hot input."""

    def __init__(self, space: spaces.Space, device: torch.device) -> None:
        self.counts = choice_counts(space).tolist()
        self.offsets = torch.as_tensor(np.cumsum(self.counts) - self.counts, device=device)
        self.n_inputs = sum(self.counts)

    def encode(self, features: Tensor, actions: Tensor) -> Query:
        return Query.of([features, self._one_hot(actions, features)])

    def draw(self, parameters: Tensor, noise: float = 1.0) -> Tensor:
        gumbel = -torch.empty_like(parameters).exponential_().clamp_(min=1e-30).log_()
        return torch.stack([part.argmax(1) for part in (parameters + gumbel).split(self.counts, 1)], 1)

    def slopes(self, net: QNet, features: Tensor, parameters: Tensor, actions: Tensor) -> tuple[Tensor, float]:
        """Sum over each dimension's choices, with the other dimensions as they were drawn."""
        q_values = self._choice_values(net, features, actions)
        probabilities = parameters.exp()
        values = [part.sum(1, keepdim=True) for part in (probabilities * q_values).split(self.counts, 1)]
        parts = zip(q_values.split(self.counts, 1), values, strict=True)
        advantages = torch.cat([part - value for part, value in parts], 1)
        return probabilities * advantages, advantages[parameters > MASKED].abs().mean().item()

    def _choice_values(self, net: QNet, features: Tensor, actions: Tensor) -> Tensor:
        """Another choice swaps one row of the first layer's weights for another, so that layer is run only once."""
        inputs = self.encode(features, actions).inputs
        units = net.layers[0].T.mm(inputs)
        of_choices = net.layers[0][features.shape[1] : -1]
        chosen = actions.long() + self.offsets
        columns = []
        for dimension, choices in enumerate(of_choices.split(self.counts)):
            others = units - of_choices[chosen[:, dimension]].T
            columns += [net.run_from(inputs, others + choice[:, None]).outputs[0] for choice in choices]
        return torch.stack(columns, 1)

    def _one_hot(self, actions: Tensor, like: Tensor) -> Tensor:
        return like.new_zeros(len(actions), sum(self.counts)).scatter_(1, actions.long() + self.offsets, 1.0)


class CategoricalReader(FactoredReader):
    """``Discrete`` has an output for the state and one for each action, so a single pass gives the whole sum."""

    def __init__(self, space: spaces.Space, device: torch.device) -> None:
        super().__init__(space, device)
        self.n_outputs = 1 + self.n_inputs
        self.n_inputs = 0

    def encode(self, features: Tensor, actions: Tensor) -> Query:
        return self._averaged(features, self._one_hot(actions, features))

    def encode_policy(self, features: Tensor, parameters: Tensor, noise: float = 1.0) -> Query:
        return self._averaged(features, parameters.exp())

    def _averaged(self, features: Tensor, probabilities: Tensor) -> Query:
        weights = probabilities * _ACTION_GAIN
        return Query.of([features], torch.nn.functional.pad(weights, (1, 0), value=1))

    def _choice_values(self, net: QNet, features: Tensor, actions: Tensor) -> Tensor:
        outputs = net.run(Query.of([features]).inputs).outputs
        return (outputs[:1] + outputs[1:] * _ACTION_GAIN).T


def action_reader(space: spaces.Space, units: np.ndarray | None, device: torch.device) -> ActionReader:
    if isinstance(space, spaces.Box):
        return GaussianReader(space, units, device)
    return (CategoricalReader if isinstance(space, spaces.Discrete) else FactoredReader)(space, device)
