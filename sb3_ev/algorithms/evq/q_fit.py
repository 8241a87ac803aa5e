"""The Q net takes steps of least squares. Every matrix has a column for each example, as in ``q_net.py``."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from sb3_ev.algorithms.evq.q_net import QNet, Query
from sb3_ev.algorithms.evq.recipe import EVQRecipe
from sb3_ev.optim.factors import cholesky

_TINY = 1e-30
#: A step goes this multiple of the way to the line's minimum.
_STEP_SHARE = 1.0
#: This share of the inputs' mean variance is added to a layer's input factor.
_INPUT_DAMPING = 0.002
#: That share grows by this times (inputs / rows)^2, since few rows misjudge a wide factor.
_WIDE_DAMPING = 4.0
#: This, over its width, is added to a hidden layer's output factor.
_HIDDEN_DAMPING = 0.003
#: The observations' factor is measured anew only once in so many turns.
_FIRST_FACTOR_TURNS = 5
#: As a share of a factor's mean diagonal. It keeps single precision's rounding out of the inverse.
_LEAST_DAMPING = 1e-4
#: A wider layer's inputs get a diagonal factor.
_WIDEST = 1500
#: So do more outputs than this, or the cost would grow with the square of the actions.
_MOST_OUTPUTS = 256


class GaussNewtonFit:
    """A fit takes steps with K-FAC (Martens and Grosse, 2015) for the Gauss-Newton matrix.

    With a layer's inputs X (inputs + 1, n), its deltas D (outputs, n) and the residuals r (n,):

        direction = (X X^T / n + damping)^-1  X (r * D)^T  (D D^T / n + damping)^-1

    To first order all layers' directions together change Q by c (n,), so the best length is r . c / c . c.
    """

    def __init__(self, net: QNet) -> None:
        self.net = net
        self._input_inverses: list[Tensor] = []
        self._output_inverses: list[Tensor] = []
        self._n_rounds = 0

    def fit(self, recipe: EVQRecipe, query: Query, targets: Tensor) -> float:
        """Take a step on each part of the examples, and return the mean squared residual before the steps."""
        if self._n_rounds % recipe.factor_rounds == 0:
            self._renew_factors(recipe, query)
        self._n_rounds += 1
        return sum(self._step(*part) for part in _parts(recipe, query, targets)) / len(targets)

    def _step(self, inputs: Tensor, readout: Tensor, targets: Tensor) -> float:
        forward = self.net.run(inputs)
        residuals = targets - forward.outputs.mul_(readout).sum(0)
        directions = []
        changes = []
        layers = forward.inputs, self.net.deltas(forward, readout), self._input_inverses, self._output_inverses
        for columns, deltas, input_inverse, output_inverse in zip(*layers, strict=True):
            half = _times(input_inverse, columns.mm((deltas * residuals).T))
            directions.append(half.mm(output_inverse) if output_inverse.dim() == 2 else half * output_inverse)
            changes.append(directions[-1].T.mm(columns).mul_(deltas).sum(0))
        change = sum(changes[1:], changes[0])
        second_derivative = change.dot(change).item()
        if _TINY < second_derivative < math.inf:
            length = _STEP_SHARE * residuals.dot(change).item() / second_derivative
            for weight, direction in zip(self.net.layers, directions, strict=True):
                weight.add_(direction, alpha=length)
        return residuals.dot(residuals).item()

    def _renew_factors(self, recipe: EVQRecipe, query: Query) -> None:
        forward = self.net.run(query.inputs)
        # A hidden layer's size changes nothing of Q, so it is held where z is about one, and cannot run away.
        for weight, scales in zip(self.net.layers, forward.scales, strict=False):
            size = scales.mean()
            weight.mul_(size)
            scales.div_(size)
        *hidden, last = self.net.deltas(forward, query.readout)
        self._output_inverses = [_output_inverse(recipe, each, _HIDDEN_DAMPING) for each in hidden]
        if len(last) > _MOST_OUTPUTS:
            squares = last.square().mean(1)
            self._output_inverses.append(1 / (squares + squares.mean()))
        else:
            self._output_inverses.append(_output_inverse(recipe, last, 0.0))
        # The replay's observations change slowly, and there may be hundreds of them.
        is_due = self._n_rounds % (_FIRST_FACTOR_TURNS * recipe.factor_rounds) == 0
        kept = [] if is_due else self._input_inverses[:1]
        self._input_inverses = [*kept, *(_input_inverse(each) for each in forward.inputs[len(kept) :])]


def _parts(recipe: EVQRecipe, query: Query, targets: Tensor) -> Iterator[tuple[Tensor, ...]]:
    n_parts = min(recipe.fit_steps, len(targets))
    return zip(*(each.tensor_split(n_parts, -1) for each in (*query, targets)), strict=True)


def _second_moments(columns: Tensor) -> Tensor:
    return columns @ columns.T / columns.shape[1]


def _output_inverse(recipe: EVQRecipe, deltas: Tensor, floor: float) -> Tensor:
    factor = _second_moments(deltas)
    return _inverse(factor, recipe.fit_output_damping * factor.diagonal().mean() + floor / len(factor))


def _input_inverse(columns: Tensor) -> Tensor:
    """The damping leaves the bias out, which is the same as taking the inputs about their mean."""
    width, n_examples = columns.shape
    if width > _WIDEST:
        squares = columns.square().mean(1)
        return 1 / (squares + squares.mean())
    factor = _second_moments(columns)
    variance = (factor.diagonal() - factor[-1].square()).sum() / (width - 1)
    share = _INPUT_DAMPING + _WIDE_DAMPING * (width / n_examples) ** 2
    damping = torch.ones_like(factor[0]) * (share * variance + _LEAST_DAMPING * factor.diagonal().mean())
    damping[-1] = _INPUT_DAMPING
    return _inverse(factor, damping)


def _times(inverse: Tensor, gradient: Tensor) -> Tensor:
    return inverse.mm(gradient) if inverse.dim() == 2 else inverse[:, None] * gradient


def _inverse(factor: Tensor, damping: Tensor) -> Tensor:
    factor.diagonal().add_(damping + 1e-12)
    return torch.cholesky_inverse(cholesky(factor))
