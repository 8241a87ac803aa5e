"""The Q net, and its Gauss-Newton fit.

Its passes are written out: a fit takes dozens of small steps per update, and autograd would cost more than they do.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.optim.factors import cholesky

_TINY = 1e-30
#: As a share of a factor's mean diagonal. It keeps single precision's rounding out of the inverse.
_LEAST_DAMPING = 1e-4
#: A wider layer's inputs get a diagonal factor.
_WIDEST = 1500
#: The targets' std counts as at least this share of their mean, below which it is rounding.
_ROUNDING = 1e-6


class Pass(NamedTuple):
    """One forward pass: each layer's inputs, each hidden layer's normalized units and what scaled them, the outputs."""

    inputs: list[Tensor]
    normalized: list[Tensor]
    scales: list[Tensor]
    outputs: Tensor


class QNet(nn.Module):
    """Hidden layers of relu(z / rms(z)), z = x W + b, and Q = mean + std * the last layer's output.

    The mean and the std are the targets' running ones. When they change, the last layer is rewritten so that Q
    stays as it was: PopArt (van Hasselt and others, 2016). Each layer is one matrix, with the bias as its last row.
    """

    def __init__(self, n_inputs: int, widths: Sequence[int], n_outputs: int, output_gain: float = 1.0) -> None:
        super().__init__()
        shapes = list(pairwise([n_inputs, *widths, n_outputs]))
        weights = [torch.randn(inputs + 1, outputs) / math.sqrt(inputs + 1) for inputs, outputs in shapes]
        weights[-1] *= output_gain
        self.weights = nn.ParameterList(nn.Parameter(each, requires_grad=False) for each in weights)
        self.mean, self.std, self.n_rescalings = 0.0, 0.0, 0

    def get_extra_state(self) -> Tensor:
        return torch.tensor([self.mean, self.std, self.n_rescalings], dtype=torch.float64)

    def set_extra_state(self, state: Tensor) -> None:
        self.mean, self.std, self.n_rescalings = state[0].item(), state[1].item(), int(state[2])

    @property
    def layers(self) -> list[Tensor]:
        return list(vars(self.weights)["_parameters"].values())  # A ParameterList's own loop is slow.

    def run(self, inputs: Tensor) -> Pass:
        """(n, inputs) to (n, outputs), in the targets' standard units."""
        *hidden, last = self.layers
        layer_inputs, normalized, scales = [inputs], [], []
        for weight in hidden:
            units = torch.addmm(weight[-1], layer_inputs[-1], weight[:-1])
            scale = torch.linalg.vector_norm(units, dim=1, keepdim=True).add_(1e-12).reciprocal_()
            scales.append(scale.mul_(math.sqrt(units.shape[1])))
            normalized.append(units.mul_(scale))
            layer_inputs.append(units.relu())
        return Pass(layer_inputs, normalized, scales, torch.addmm(last[-1], layer_inputs[-1], last[:-1]))

    def deltas(self, forward: Pass, readout: Tensor) -> list[Tensor]:
        """For each layer, the slope of each row's ``outputs . readout`` at its z. ``readout`` is (n, outputs)."""
        deltas, layers = [readout], self.layers
        for index in reversed(range(len(forward.scales))):
            units, activations = forward.normalized[index], forward.inputs[index + 1]
            slopes = (deltas[0] @ layers[index + 1][:-1].T).mul_(activations.sign())
            along = (slopes * units).sum(1, keepdim=True)
            deltas.insert(0, slopes.addcmul_(units, along, value=-1 / units.shape[1]).mul_(forward.scales[index]))
        return deltas

    def input_slopes(self, forward: Pass, readout: Tensor, n_last: int) -> Tensor:
        """The same slope at the last ``n_last`` inputs."""
        return self.deltas(forward, readout)[0] @ self.layers[0][-n_last - 1 : -1].T

    def in_reward_units(self, standard: Tensor) -> np.ndarray:
        return self.mean + self.std * standard.numpy(force=True).astype(float)

    def standardize(self, targets: np.ndarray, memory: float) -> Tensor:
        """Take some targets into the running mean and std, and give them in those units."""
        self.n_rescalings += 1
        rate, last = max(1 - memory, 1 / self.n_rescalings), self.layers[-1]
        mean = self.mean + rate * (float(targets.mean()) - self.mean)
        variance = (1 - rate) * (self.std**2 + (self.mean - mean) ** 2) + rate * float(np.square(targets - mean).mean())
        std = max(math.sqrt(variance), _ROUNDING * abs(mean), _TINY)
        if self.n_rescalings > 1:
            last.mul_(self.std / std)
            last[-1, 0] += (self.mean - mean) / std  # Every readout counts the first output once.
        self.mean, self.std = mean, std
        return torch.as_tensor(((targets - mean) / std).astype(np.float32), device=last.device)


class GaussNewtonFit:
    """Least-squares steps with K-FAC (Martens and Grosse, 2015) for the Gauss-Newton matrix.

    With a layer's inputs X (n, inputs + 1), its deltas D (n, outputs) and the residuals r (n,):

        direction = (X^T X / n + damping)^-1  X^T (r * D)  (D^T D / n + damping)^-1

    To first order all layers' directions together change Q by c (n,), so the best length is r . c / c . c.
    """

    def __init__(self, net: QNet) -> None:
        self.net = net
        self._input_inverses: list[Tensor] = []
        self._output_inverses: list[Tensor] = []
        self._n_rounds = 0

    def fit(self, recipe: EVQRecipe, inputs: Tensor, readout: Tensor, targets: Tensor, share: float) -> float:
        """One round: a step on each part of the rows, of this share of its best length.

        Gives the mean squared residual before the steps.
        """
        if self._n_rounds % recipe.factor_rounds == 0:
            self._renew_factors(recipe, inputs, readout)
        self._n_rounds += 1
        parts = (rows.tensor_split(min(recipe.fit_steps, len(targets))) for rows in (inputs, readout, targets))
        return sum(self._step(share, *part) for part in zip(*parts, strict=True)) / len(targets)

    def _step(self, share: float, inputs: Tensor, readout: Tensor, targets: Tensor) -> float:
        forward = self.net.run(inputs)
        residuals = targets - (forward.outputs * readout).sum(1)
        directions, change = [], torch.zeros_like(residuals)
        layers = forward.inputs, self.net.deltas(forward, readout), self._input_inverses, self._output_inverses
        for rows, deltas, input_inverse, output_inverse in zip(*layers, strict=True):
            gradient = _gradient(rows, deltas * residuals[:, None])
            directions.append(direction := _times(input_inverse, gradient) @ output_inverse)
            change += torch.addmm(direction[-1], rows, direction[:-1]).mul_(deltas).sum(1)
        slope, second_derivative = (residuals @ change).item(), (change @ change).item()
        if _TINY < second_derivative < math.inf:
            for weight, direction in zip(self.net.layers, directions, strict=True):
                weight.add_(direction, alpha=share * slope / second_derivative)
        return (residuals @ residuals).item()

    def _renew_factors(self, recipe: EVQRecipe, inputs: Tensor, readout: Tensor) -> None:
        forward = self.net.run(inputs)
        # A hidden layer's size changes nothing of Q, so it is held where z is about one, and cannot run away.
        for weight, scales in zip(self.net.layers, forward.scales, strict=False):
            size = scales.mean()
            weight.mul_(size)
            scales.div_(size)
        *hidden, last = (deltas.T @ deltas / len(deltas) for deltas in self.net.deltas(forward, readout))
        self._output_inverses = [
            _inverse(factor, recipe.fit_output_damping * factor.diagonal().mean() + floor / len(factor))
            for factor, floor in (*((each, recipe.fit_hidden_damping) for each in hidden), (last, 0.0))
        ]
        # The replay's observations change slowly, and there may be hundreds of them.
        is_due = self._n_rounds % (recipe.first_factor_turns * recipe.factor_rounds) == 0
        kept = [] if is_due else self._input_inverses[:1]
        self._input_inverses = [*kept, *(_input_inverse(recipe, rows) for rows in forward.inputs[len(kept) :])]


def _input_inverse(recipe: EVQRecipe, rows: Tensor) -> Tensor:
    """The damping leaves the bias out, which is the same as taking the inputs about their mean."""
    rows = nn.functional.pad(rows, (0, 1), value=1)
    if rows.shape[1] > _WIDEST:
        squares = rows.square().mean(0)
        return 1 / (squares + squares.mean())
    factor = rows.T @ rows / len(rows)
    variance = (factor.diagonal() - factor[-1].square()).sum() / (len(factor) - 1)
    share = recipe.fit_input_damping + recipe.wide_damping * (len(factor) / len(rows)) ** 2
    damping = torch.ones_like(factor[0]) * (share * variance + _LEAST_DAMPING * factor.diagonal().mean())
    damping[-1] = recipe.fit_input_damping
    return _inverse(factor, damping)


def _times(inverse: Tensor, gradient: Tensor) -> Tensor:
    return inverse @ gradient if inverse.dim() == 2 else inverse[:, None] * gradient


def _inverse(factor: Tensor, damping: Tensor) -> Tensor:
    factor.diagonal().add_(damping + 1e-12)
    return torch.cholesky_inverse(cholesky(factor))


class AdamFit:
    """The usual way, for comparison: the same rounds and parts, with Adam's steps."""

    def __init__(self, net: QNet) -> None:
        self.net, self._optimizer = net, torch.optim.Adam(net.layers)

    def fit(self, recipe: EVQRecipe, inputs: Tensor, readout: Tensor, targets: Tensor, share: float) -> float:
        self._optimizer.param_groups[0]["lr"], squares = share * recipe.adam_rate, 0.0
        parts = (rows.tensor_split(min(recipe.fit_steps, len(targets))) for rows in (inputs, readout, targets))
        for part_inputs, part_readout, part_targets in zip(*parts, strict=True):
            forward = self.net.run(part_inputs)
            errors = (forward.outputs * part_readout).sum(1) - part_targets
            all_deltas = self.net.deltas(forward, part_readout * errors[:, None] / len(errors))
            for weight, rows, deltas in zip(self.net.layers, forward.inputs, all_deltas, strict=True):
                weight.grad = _gradient(rows, deltas)
            self._optimizer.step()
            squares += (errors @ errors).item()
        return squares / len(targets)


def _gradient(rows: Tensor, deltas: Tensor) -> Tensor:
    return torch.cat([rows.T @ deltas, deltas.sum(0, keepdim=True)])
