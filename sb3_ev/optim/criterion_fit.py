"""Fitting a baseline's net to a criterion alone: a change of its outputs' scale, then Gauss-Newton steps.

With G the Gauss-Newton matrix of the net's outputs by K-FAC, the direction is -G^-1 times the criterion's gradient.
Every built-in criterion is quadratic in those outputs, so one trial gives its minimum along a line.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from sb3_ev.gradients.hooks import GradientSum
from sb3_ev.optim.kfac import KFAC, Damping, Gradients
from sb3_ev.optim.optimizers import move_along, set_gradients
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.values import ValueFunction

#: Each layer's step alone would close the gap, so the trial is a part of their sum. The parabola is trusted so far.
_TRIAL = 0.3
_MOST_TRIALS = 6.0
_MOST_HALVINGS = 6
#: The outputs are multiplied by no more than this at once.
_MOST_GROWTH = 2.0
#: A step goes this share of the way to the line's minimum.
_STEP_SHARE = 0.7
_DAMPING = 0.1
#: This is multiplied by the variance of the errors and the outputs.
_HIDDEN_DAMPING = 0.25


class CriterionFit:
    """Fits a net to a loss on its outputs at some steps.

    :param loss: from the outputs, (steps,), to a scalar
    :param error_size: from the outputs to the root mean square of the errors that the loss sees, in the outputs' unit
    :param is_quadratic: whether the loss is known to be. Any other one is checked to have fallen after each step.
    """

    def __init__(
        self,
        function: ValueFunction,
        steps: Episodes,
        loss: Callable[[Tensor], Tensor],
        error_size: Callable[[Tensor], float],
        is_quadratic: bool,
        range_floor: float,
    ) -> None:
        self.function = function
        self.loss = loss
        self.error_size = error_size
        self.is_quadratic = is_quadratic
        self.range_floor = range_floor
        self._chunks = function.prepare(steps).chunks(function.policy)

    def rescale(self, values: Tensor, share: float) -> float:
        """Scale the net's outputs, ``values``, a share of the way to their best multiple. Return the loss before.

        A step fits the noise of its own batch too. On the next batch that part is of no use, and so it shrinks.
        """
        loss, slopes = self._loss_and_slopes(values)
        if self.function.can_shift and share:
            fall = (slopes @ values).item()
            curvature = self._loss_at(0 * values) - loss + fall
            best = 1 - fall / (2 * curvature) if curvature > 0 else 1.0
            factor = 1 + share * (min(max(best, 0), _MOST_GROWTH) - 1)
            if self.is_quadratic or self._loss_at(factor * values) < loss:
                self.function.scale(factor)
        return loss

    def step(self, earlier: Gradients, momentum: float) -> Gradients:
        """Take one step, whose direction keeps a share of the earlier one's. Return that direction."""
        function = self.function
        sizes = [len(chunk.actions) for chunk in self._chunks]
        kfac = KFAC(function.policy, function.parameters, sum(sizes))

        def forward(chunk: Episodes) -> Tensor:
            with kfac.watching():
                return function(chunk)

        # One chunk's graph is kept for its gradient. More than that might not fit.
        kept = forward(self._chunks[0]) if len(sizes) == 1 else None
        values = self._outputs() if kept is None else kept.detach()
        loss, slopes = self._loss_and_slopes(values)
        size = self.error_size(values)
        steepness = torch.linalg.vector_norm(slopes.cpu(), dtype=torch.float64).item()
        if size == 0 or steepness == 0:
            return {}

        # The slopes get the size that least squares has on errors of one, whatever the loss's own scale is.
        gradient = GradientSum(function.parameters)
        for chunk, part in zip(self._chunks, (slopes / (steepness * sum(sizes) ** 0.5)).split(sizes), strict=True):
            outputs = forward(chunk) if kept is None else kept
            kfac.add(outputs)
            gradient.add(outputs, part)
        gradients = gradient.total()
        set_gradients("baseline", function.parameters, gradients)
        hidden = _HIDDEN_DAMPING * (size**2 + values.var(correction=0).item())
        direction = kfac.inverse(Damping(_DAMPING, _DAMPING, hidden, self.range_floor))(gradients)
        for parameter in direction.keys() & earlier.keys():
            direction[parameter] = direction[parameter].add(earlier[parameter], alpha=momentum)
        self._search(direction, -_TRIAL * size, values, loss, slopes)
        return direction

    def _search(self, direction: Gradients, trial: float, values: Tensor, loss: float, slopes: Tensor) -> None:
        """Move towards the minimum of the parabola through the loss, its slope and its value after a trial step."""
        start = {parameter: parameter.detach().clone() for parameter in direction}
        move_along(start, direction, trial)
        tried = self._outputs()
        fall = -(slopes @ (tried - values)).item()
        curvature = self._loss_at(tried) - loss + fall
        best = fall / (2 * curvature) if curvature > 0 else math.inf
        multiple = min(_STEP_SHARE * best, _MOST_TRIALS)
        for _ in range(_MOST_HALVINGS if fall > 0 and math.isfinite(curvature) else 0):
            move_along(start, direction, trial * multiple)
            if self.is_quadratic or self._loss_at(self._outputs()) < loss:
                return
            multiple /= 2
        move_along(start, direction, 0)

    def _loss_and_slopes(self, values: Tensor) -> tuple[float, Tensor]:
        leaf = values.clone().requires_grad_()
        loss = self.loss(leaf)
        (slopes,) = torch.autograd.grad(loss, leaf, allow_unused=True)
        set_gradients("baseline", [], {} if slopes is None else {leaf: slopes})  # It refuses NaN, and no gradient.
        return loss.item(), slopes

    def _loss_at(self, values: Tensor) -> float:
        return self.loss(values.clone().requires_grad_()).item()

    @torch.no_grad()
    def _outputs(self) -> Tensor:
        return torch.cat(list(map(self.function, self._chunks)))
