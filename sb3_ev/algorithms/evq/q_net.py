"""This is the Q net.

Its passes are written out: a fit takes dozens of small steps per update, and autograd would cost more than they do.
Each example is a column, and a layer's inputs end in a row of ones, so that a layer is one product with no slicing.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

_TINY = 1e-30
#: The last layer's first weights have this size.
_OUTPUT_GAIN = 0.3
#: The targets' running mean and variance keep this at each round.
_TARGET_MEMORY = 0.98
#: The targets' std counts as at least this share of their mean, below which it is rounding.
_ROUNDING = 1e-6
_through_relu = torch.ops.aten.threshold_backward.default


class Query(NamedTuple):
    """A query has ``inputs`` (inputs + 1, n), and the ``readout`` (outputs, n) that weights the net's outputs."""

    inputs: Tensor
    readout: Tensor

    @staticmethod
    def of(parts: Sequence[Tensor], readout: Tensor | None = None) -> "Query":
        """Make a query from tensors with a row for each example. With no readout, there is one output."""
        ones = parts[0].new_ones(1, len(parts[0]))
        inputs = torch.cat([*(part.T for part in parts), ones])
        return Query(inputs, ones if readout is None else readout.T.contiguous())


class Pass(NamedTuple):
    """A pass holds each layer's inputs, each hidden layer's normalized units and their scales, and the outputs."""

    inputs: list[Tensor]
    normalized: list[Tensor]
    scales: list[Tensor]
    outputs: Tensor


class QNet(nn.Module):
    """The hidden layers are relu(z / rms(z)), z = x W + b, and Q = mean + std * the last layer's output.

    The mean and the std are the targets' running ones. When they change, the last layer is rewritten so that Q
    stays as it was: PopArt (van Hasselt and others, 2016). Each layer is one matrix, with the bias as its last row.
    """

    def __init__(self, n_inputs: int, widths: Sequence[int], n_outputs: int) -> None:
        super().__init__()
        shapes = list(pairwise([n_inputs, *widths, n_outputs]))
        weights = [torch.randn(inputs + 1, outputs) / math.sqrt(inputs + 1) for inputs, outputs in shapes]
        weights[-1] *= _OUTPUT_GAIN
        self.weights = nn.ParameterList(nn.Parameter(each, requires_grad=False) for each in weights)
        self.mean = 0.0
        self.std = 0.0
        self.n_rescalings = 0

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.mean, self.std, self.n_rescalings], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.mean = state[0].item()
        self.std = state[1].item()
        self.n_rescalings = int(state[2])

    @property
    def layers(self) -> list[Tensor]:
        return list(vars(self.weights)["_parameters"].values())  # A ParameterList's own loop is slow.

    def run(self, inputs: Tensor) -> Pass:
        """Take (inputs + 1, n) to (outputs, n), in the targets' standard units."""
        return self.run_from(inputs, self.layers[0].T.mm(inputs))

    def run_from(self, inputs: Tensor, units: Tensor) -> Pass:
        """Go on from the first layer's z, and read only the inputs' row of ones."""
        layer_inputs = [inputs]
        normalized = []
        scales = []
        for weight in self.layers[1:]:
            scales.append(_column_means(units * units).clamp_min_(_TINY).rsqrt_())
            normalized.append(units.mul_(scales[-1]))
            layer_inputs.append(torch.cat([units, inputs[-1:]]).relu_())
            units = weight.T.mm(layer_inputs[-1])
        return Pass(layer_inputs, normalized, scales, units)

    def values(self, query: Query) -> Tensor:
        """Return Q, (n,), in the same units."""
        return self.run(query.inputs).outputs.mul_(query.readout).sum(0)

    def deltas(self, forward: Pass, readout: Tensor) -> list[Tensor]:
        """For each layer, return the slope of each example's ``outputs . readout`` at its z."""
        deltas = [readout]
        layers = self.layers
        for index in reversed(range(len(forward.scales))):
            units = forward.normalized[index]
            slopes = _through_relu(layers[index + 1][:-1].mm(deltas[0]), units, 0)
            slopes.addcmul_(units, _column_means(slopes * units), value=-1)
            deltas.insert(0, slopes.mul_(forward.scales[index]))
        return deltas

    def input_slopes(self, query: Query, n_last: int) -> Tensor:
        """Return the values' slopes at the last inputs before the ones: (n, n_last)."""
        return self.deltas(self.run(query.inputs), query.readout)[0].T @ self.layers[0][-n_last - 1 : -1].T

    def in_reward_units(self, standard: Tensor) -> np.ndarray:
        return self.mean + self.std * standard.numpy(force=True).astype(float)

    def standardize(self, targets: np.ndarray) -> Tensor:
        """Take some targets into the running mean and std, and give them in those units."""
        self.n_rescalings += 1
        rate = max(1 - _TARGET_MEMORY, 1 / self.n_rescalings)
        last = self.layers[-1]
        mean = self.mean + rate * (float(targets.mean()) - self.mean)
        variance = (1 - rate) * (self.std**2 + (self.mean - mean) ** 2) + rate * float(np.square(targets - mean).mean())
        std = max(math.sqrt(variance), _ROUNDING * abs(mean), _TINY)
        if self.n_rescalings > 1:
            last.mul_(self.std / std)
            last[-1, 0] += (self.mean - mean) / std  # Every readout counts the first output once.
        self.mean = mean
        self.std = std
        return torch.as_tensor(((targets - mean) / std).astype(np.float32), device=last.device)


def _column_means(matrix: Tensor) -> Tensor:
    return _averager(len(matrix), matrix.device).mm(matrix)


@cache
def _averager(n_rows: int, device: torch.device) -> Tensor:
    """Return the row whose product with a matrix gives its mean row, more quickly than ``mean`` does."""
    return torch.full((1, n_rows), 1 / n_rows, dtype=torch.float32, device=device)
