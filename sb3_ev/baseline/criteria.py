"""Losses for the baseline: functions from one batch's estimate to a scalar."""

from collections.abc import Callable, Sequence
from functools import cached_property

from torch import Tensor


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
    """The gradient's empirical variance: mean_k |g_k|^2 - |mean_k g_k|^2."""
    gradients = estimate.gradients
    # Subtracting first gives the same number, without cancellation when the variance is small.
    return _squared_norm(gradients - gradients.mean(0)) / len(gradients)


def evm(estimate: Estimate) -> Tensor:
    """The gradient's empirical second moment: mean_k |g_k|^2."""
    return _squared_norm(estimate.gradients) / len(estimate.lengths)


def a2c(estimate: Estimate) -> Tensor:
    """Least squares: (1/K) sum_k sum_t (G_t - b(S_t))^2."""
    return _squared_norm(estimate.advantages) / len(estimate.lengths)


def _squared_norm(tensor: Tensor) -> Tensor:
    return tensor.square().sum()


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
