"""Losses for the baseline: functions from one batch's estimate to a scalar."""

from collections.abc import Callable, Sequence
from functools import cached_property

from torch import Tensor
from torch.nn.functional import mse_loss


class Estimate:
    """One batch's policy-gradient estimate, as a function of the baseline.

    :ivar advantages: return minus baseline, one per step, with the episodes laid end to end
    :ivar lengths: the number of steps in each of the K episodes
    """

    def __init__(self, advantages: Tensor, lengths: Sequence[int], gradients: Callable[[Tensor], Tensor]) -> None:
        self.advantages = advantages
        self.lengths = lengths
        self._gradients = gradients

    @cached_property
    def gradients(self) -> Tensor:
        """K by D, one policy gradient per episode. Computed at first use."""
        return self._gradients(self.advantages)


Criterion = Callable[[Estimate], Tensor]


def evv(estimate: Estimate) -> Tensor:
    """The gradient's empirical variance: mean_k |g_k - mean g|^2, or mean_k |g_k|^2 - |mean g|^2."""
    gradients = estimate.gradients
    # The mean is where this distance is least, so no slope would pass through it anyway.
    return _squared_distance(gradients, gradients.detach().mean(0)) / len(estimate.lengths)


def evm(estimate: Estimate) -> Tensor:
    """The gradient's empirical second moment: mean_k |g_k|^2."""
    return _squared_distance(estimate.gradients, estimate.gradients.new_zeros(())) / len(estimate.lengths)


def a2c(estimate: Estimate) -> Tensor:
    """Least squares: (1/K) sum_k sum_t (G_t - b(S_t))^2."""
    return estimate.advantages.square().sum() / len(estimate.lengths)


def _squared_distance(rows: Tensor, point: Tensor) -> Tensor:
    # One fused operation each way: the matrix is large, and each temporary copy of it costs.
    return mse_loss(rows, point.expand_as(rows), reduction="sum")


CRITERIA: dict[str, Criterion] = {"evv": evv, "evm": evm, "a2c": a2c}


def resolve_criterion(criterion: str | Criterion) -> Criterion:
    """The function that a ``criterion`` argument stands for."""
    if callable(criterion):
        return criterion
    if isinstance(criterion, str) and criterion.lower() in CRITERIA:
        return CRITERIA[criterion.lower()]
    raise ValueError(
        f"Unknown criterion {criterion!r}. Use 'evv', 'evm', 'a2c', or a function from an estimate to a scalar loss."
    )
