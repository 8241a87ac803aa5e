"""Gauss-Newton steps of a value net, on least squares plus a criterion.

With residuals r (steps,) of the TD(lambda) returns, and G the Gauss-Newton matrix of the values by K-FAC:

    direction = -G^-1 grad loss(r)        then a trial step, and a parabola through the loss gives the length
"""

from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from sb3_ev.baseline.advantages import gae
from sb3_ev.gradients.hooks import GradientSum
from sb3_ev.optim.kfac import KFAC, Damping, Gradients
from sb3_ev.optim.optimizers import move_along, set_gradients
from sb3_ev.policies.values import ValueFunction
from sb3_ev.rollout.storage.returns import discounted_sums
from sb3_ev.rollout.storage.segments import Segments

_ROUNDING = 1e-6
# The line search. Each layer's step alone would close the gap, so it tries a part of their sum, and trusts the parabola
# only up to some multiple of that.
_TRIAL = 0.3
_FURTHEST = 3.0
#: A step goes this share of the way to the line's minimum.
_STEP_SHARE = 0.85
_OUTPUT_DAMPING = 0.1
#: This is multiplied by the targets' variance.
_HIDDEN_DAMPING = 0.015


@dataclass(frozen=True)
class SecondLoss:
    """A loss on the residuals of a sample's first ``n_steps`` steps, and its share of the whole loss."""

    loss: Callable[[Tensor], Tensor]
    n_steps: int
    share: float


@dataclass
class ValueFit:
    """A fit takes steps on several samples. K-FAC's factors are measured on the first."""

    function: ValueFunction
    gamma: float
    td_lambda: float
    input_damping: float
    range_floor: float
    second: SecondLoss | None = None
    _solve: Callable[[Gradients], Gradients] | None = None

    def step(self, sample: Segments) -> None:
        """Compute the targets anew, then step towards them."""
        function = self.function
        chunks = sample.rows.chunks(function.policy)
        kfac = None if self._solve else KFAC(function.policy, function.parameters, len(sample.rows.actions))

        def forward(index: int) -> Tensor:
            with kfac.watching() if kfac else nullcontext():
                return function(chunks[index])

        # One chunk's graph is kept for its gradient. More than that might not fit.
        kept = forward(0) if len(chunks) == 1 else None
        values = self.values(sample) if kept is None else _as_array(kept)
        residuals, shift = self._levelled(sample, values)
        values += shift
        size = np.sqrt(np.square(residuals).mean())
        if size <= _ROUNDING * np.abs(values).mean():
            function.shift(shift)
            return
        loss = _Loss(residuals / size, self.second)

        slopes = np.zeros(len(values))
        slopes[sample.step_rows] = -loss.slopes / 2
        gradient = GradientSum(function.parameters)
        for index, part in enumerate(torch.as_tensor(slopes).split([len(chunk.actions) for chunk in chunks])):
            outputs = forward(index) if kept is None else kept
            if kfac:
                kfac.add(outputs)
            gradient.add(outputs, part.to(outputs))
        gradients = gradient.total()
        set_gradients("baseline", function.parameters, gradients)
        if kfac:
            variance = float((values[sample.step_rows] + residuals).var()) + (_ROUNDING * size) ** 2
            damping = Damping(self.input_damping, _OUTPUT_DAMPING, _HIDDEN_DAMPING * variance, self.range_floor)
            self._solve = kfac.inverse(damping)
        assert self._solve is not None
        direction = self._solve(gradients)

        function.shift(shift)
        start = {parameter: parameter.detach().clone() for parameter in direction}
        trial = -_TRIAL * size
        move_along(start, direction, trial)
        change = (self.values(sample) - values)[sample.step_rows] / size
        multiple = min(_STEP_SHARE * loss.best_multiple(change), _FURTHEST)
        move_along(start, direction, trial * multiple)

    @torch.no_grad()
    def values(self, sample: Segments) -> np.ndarray:
        return _as_array(torch.cat(list(map(self.function, sample.rows.chunks(self.function.policy)))))

    def _levelled(self, sample: Segments, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the residuals, once all values are shifted towards where they average zero, and that shift.

        The targets move with the values, so ordinary steps would need about 1 / (1 - gamma) rounds to get there.
        """
        residuals = gae(sample, values, self.gamma, self.td_lambda)
        per_unit = discounted_sums(1 - self.gamma * sample.continues, sample.lengths, self.gamma * self.td_lambda)
        if not self.function.can_shift or per_unit.mean() < 1e-3:
            return residuals, 0.0
        # It is least squares that asks for this, so it goes as far as its share of the loss.
        shift = residuals.mean() / per_unit.mean() * (1 - self.second.share if self.second else 1)
        return residuals - shift * per_unit, shift


class _Loss:
    """Least squares and the second loss, each over its present size, as a function of residuals of size one."""

    def __init__(self, residuals: np.ndarray, second: SecondLoss | None) -> None:
        self.residuals = residuals
        self.second = second
        self._second_weight = 0.0
        self._share = 0.0
        self.slopes = 2 * residuals / len(residuals)
        if second is None:
            return
        leaf = torch.tensor(residuals[: second.n_steps], requires_grad=True)
        loss = second.loss(leaf)
        (slopes,) = torch.autograd.grad(loss, leaf, allow_unused=True)
        if slopes is None:
            set_gradients("baseline", [], {})
        self._second_loss = loss.item()
        self._second_slopes = slopes.numpy()
        if self._second_loss != 0:
            self._share = second.share
            self._second_weight = second.share / abs(self._second_loss)
            self.slopes *= 1 - second.share
            self.slopes[: second.n_steps] += self._second_weight * self._second_slopes

    def best_multiple(self, change: np.ndarray) -> float:
        """Return the multiple of a change of the values at which a parabola through the loss is lowest, or zero."""
        if not np.isfinite(change).all():
            return 0.0
        second_derivative = (1 - self._share) * np.square(change).mean()
        if self.second and self._second_weight:
            first = change[: self.second.n_steps]
            there = self.second.loss(torch.tensor(self.residuals[: len(first)] - first, requires_grad=True)).item()
            second_derivative += self._second_weight * max(there - self._second_loss + self._second_slopes @ first, 0)
        return max(self.slopes @ change / (2 * second_derivative), 0) if second_derivative > 0 else 0.0


def _as_array(values: Tensor) -> np.ndarray:
    return values.numpy(force=True).astype(float)
