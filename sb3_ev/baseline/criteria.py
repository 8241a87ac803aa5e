"""Losses for the baseline: functions from one batch's estimate to a scalar."""

from collections.abc import Callable, Sequence
from functools import cached_property

from stable_baselines3.common.type_aliases import PyTorchObs
from torch import Tensor
from torch.nn.functional import mse_loss


class Estimate:
    """One batch's policy-gradient estimate, as a function of the baseline.

    :ivar advantages: return minus baseline, one per step, with the episodes laid end to end
    :ivar lengths: the number of steps in each of the K episodes
    :ivar group_size: so many episodes in a row share their start, and only the groups are independent
    :ivar observations: as the policy got them, with a row for each step. A dictionary for ``Dict`` observations.
    :ivar actions: as they were sampled, before any clipping, with a row for each step
    """

    def __init__(
        self,
        advantages: Tensor,
        lengths: Sequence[int],
        gradients: Callable[[Tensor], Tensor],
        leverage: Callable[[], Tensor] | None = None,
        group_size: int = 1,
        *,
        observations: PyTorchObs | None = None,
        actions: Tensor | None = None,
    ) -> None:
        self.observations = observations
        self.actions = actions
        self.advantages = advantages
        self.lengths = lengths
        self.group_size = group_size
        self._gradients = gradients
        self._leverage = leverage

    @cached_property
    def gradients(self) -> Tensor:
        """K by D, one policy gradient per episode. Computed at first use."""
        return self._gradients(self.advantages)

    @cached_property
    def leverage(self) -> Tensor:
        """For each step, its score's squared norm times the square of its weight gamma^t. Computed at first use."""
        if self._leverage is None:
            raise ValueError("This Estimate was made without leverage. Pass leverage=, or build it with make_estimate.")
        return self._leverage()


Criterion = Callable[[Estimate], Tensor]


def independent_rows(gradients: Tensor, group_size: int) -> Tensor:
    """A row for each group, scaled so that unrelated siblings would give it the variance of one episode's."""
    return gradients if group_size == 1 else gradients.unflatten(0, (-1, group_size)).sum(1) / group_size**0.5


def evv(estimate: Estimate) -> Tensor:
    """The gradient's empirical variance: ``mean_k |g_k - mean g|^2``, or ``mean_k |g_k|^2 - |mean g|^2``."""
    gradients = independent_rows(estimate.gradients, estimate.group_size)
    # The mean is where this distance is least, so no slope would pass through it anyway.
    return _squared_distance(gradients, gradients.detach().mean(0)) / len(gradients)


def evm(estimate: Estimate) -> Tensor:
    """The gradient's empirical second moment: ``mean_k |g_k|^2``."""
    gradients = independent_rows(estimate.gradients, estimate.group_size)
    return _squared_distance(gradients, gradients.new_zeros(())) / len(gradients)


def evs(estimate: Estimate) -> Tensor:
    """The stepwise empirical variance, ``evm`` without the products of different steps.

    It is least squares weighted by the leverage: ``(1/K) sum_k sum_t gamma^(2t) |score_t|^2 (G_t - b(S_t))^2``.
    """
    return estimate.leverage @ estimate.advantages.square() / len(estimate.lengths)


def a2c(estimate: Estimate) -> Tensor:
    """Least squares: (1/K) sum_k sum_t (G_t - b(S_t))^2."""
    return estimate.advantages.square().sum() / len(estimate.lengths)


def _squared_distance(rows: Tensor, point: Tensor) -> Tensor:
    # One fused operation each way: the matrix is large, and each temporary copy of it costs.
    return mse_loss(rows, point.expand_as(rows), reduction="sum")


CRITERIA: dict[str, Criterion] = {"evv": evv, "evm": evm, "evs": evs, "a2c": a2c}


def resolve_criterion(criterion: str | Criterion) -> Criterion:
    """The function that a ``criterion`` argument stands for."""
    if callable(criterion):
        return criterion
    if isinstance(criterion, str) and criterion.lower() in CRITERIA:
        return CRITERIA[criterion.lower()]
    raise ValueError(
        f"Unknown criterion {criterion!r}. Use 'evv', 'evm', 'evs', 'a2c', or a function from an estimate to a scalar."
    )


def is_built_in(criterion: Criterion) -> bool:
    """Whether it reads only lengths and inner products. A custom one may tell one parameter's column from another's."""
    return any(criterion is known for known in CRITERIA.values())


def checked_loss(criterion: Criterion, estimate: Estimate) -> Tensor:
    loss: object = criterion(estimate)
    if not isinstance(loss, Tensor):
        problem = f"a {type(loss).__name__}"
    elif loss.numel() != 1:
        problem = f"a tensor of shape {tuple(loss.shape)}"
    elif not loss.requires_grad:
        problem = "a tensor with no gradient"
    else:
        return loss
    raise ValueError(
        f"The criterion must return a differentiable scalar tensor, but returned {problem}. Build it from "
        "estimate.gradients or estimate.advantages, reduce it with sum() or mean(), and avoid item() and detach()."
    )
