"""The natural-gradient step (Kakade, 2001), with K-FAC for the Fisher matrix F and a KL divergence for its length.

direction = F^-1 gradient        length = sqrt(2 budget / gradient . direction), then a line search on the true KL
"""

import math
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch import Tensor

from sb3_ev.gradients.hooks import GradientSum
from sb3_ev.optim.kfac import KFAC, Damping, Gradients
from sb3_ev.optim.optimizers import set_gradients
from sb3_ev.optim.trust_region import LineSearch
from sb3_ev.policies.distributions import ActionDistributions, head_gives_the_mean
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.spaces import used_range

#: From the policy's distributions at some rows of a batch to those rows' part of what the step ascends.
Objective = Callable[[ActionDistributions, slice], Tensor]

# A saturated policy has no curvature, and no length that would fill the budget. These two keep its step finite.
_LEAST_FISHER = 1e-4
_MOST_GROWTH = 4.0
#: A step may come out at so many budgets.
KL_TOLERANCE = 1.5
#: One rare reward says little about the states in which its action pays, so its step mostly treats them alike.
_RARE_STATE_SHARE = 0.1


class NaturalStepRecipe:
    """The natural step reads these from a recipe."""

    input_damping: float
    output_damping: float
    hidden_damping: float
    range_floor: float


@dataclass(frozen=True)
class NaturalStep:
    """A direction of ascent that is worked out and checked, but not yet taken."""

    line: LineSearch
    #: The gradient times the direction, which is also the damped curvature along the direction.
    slope: float
    gradient_norm: float
    #: Multiplies a gradient by F^-1.
    solve: Callable[[Gradients], Gradients]

    def take(self, budget: float) -> float:
        """Take the step. Return its KL divergence, or zero if none was taken."""
        return self.search(budget)[1]

    def search(self, budget: float) -> tuple[float, float]:
        """Take the step. Return its length and its KL divergence."""
        if not (0 < self.slope < math.inf and budget > 0):
            return 0.0, 0.0
        guess = math.sqrt(2 * budget / self.slope)
        return self.line.search(guess, budget, KL_TOLERANCE * budget, _MOST_GROWTH)


def score_objective(weights: np.ndarray, entropy_weights: np.ndarray, barrier: float = 0.0) -> Objective:
    """Return the sum over t of ``weights[t] * log_prob_t + entropy_weights[t] * entropy_t``. Both are (steps,).

    :param barrier: the weight of the mean log-probability of all discrete choices. Unlike the entropy's, its pull
        on a choice does not vanish as the choice grows rare, so an early mistake can still be undone.
    """
    both = torch.as_tensor(np.stack([weights, entropy_weights]))

    def objective(distributions: ActionDistributions, rows: slice) -> Tensor:
        log_probs = distributions.log_probs
        of_rows = both[:, rows].to(log_probs)
        total = of_rows[0] @ log_probs + of_rows[1] @ distributions.entropies
        return total + barrier / len(weights) * distributions.mean_log_probs() if barrier else total

    return objective


def with_bound_pull(
    objective: Objective, space: spaces.Space, weight: float, units: np.ndarray | None = None
) -> Objective:
    """Subtract the weight times each Gaussian mean's squared distance from the bounds, over its std and its unit.

    Far outside them every action is clipped to the same one, and nothing else could lead the mean back.
    """
    if not (weight and isinstance(space, spaces.Box)):
        return objective
    limits = np.stack([space.low.ravel(), space.high.ravel(), used_range(space, units)[1]])

    def pulled(distributions: ActionDistributions, rows: slice) -> Tensor:
        total = objective(distributions, rows)
        match distributions.parameters:
            case [(mean, std)]:
                low, high, half = torch.as_tensor(limits).to(mean)
                return total - weight * ((mean - mean.detach().clamp(low, high)).square() / (half * std.detach())).sum()
        return total

    return pulled


def natural_step(
    policy: Policy,
    parameters: Sequence[Tensor],
    steps: Episodes,
    objective: Objective,
    recipe: NaturalStepRecipe,
    n_earlier: int = 0,
    sample: Episodes | None = None,
    units: np.ndarray | None = None,
    is_rare: bool = False,
) -> NaturalStep:
    """Prepare the step up an objective. F is measured on the steps' actions, which must be draws of this policy.

    :param n_earlier: see ``LineSearch``
    :param sample: F is measured on these in place of the steps
    :param units: of a Gaussian's dimensions, if they are not half their ranges
    :param is_rare: whether one rare reward makes the gradient
    """
    kfac = KFAC(policy, parameters, len((sample or steps).actions), _known_fisher(policy))
    gradient = GradientSum(parameters)
    before = []
    rows = slice(0, 0)
    for chunk in sample.chunks(policy) if sample else ():
        with kfac.watching():
            kfac.add(ActionDistributions(policy, chunk).log_probs)
    for chunk in steps.chunks(policy):
        with nullcontext() if sample else kfac.watching():
            before.append(ActionDistributions(policy, chunk))
        rows = slice(rows.stop, rows.stop + len(chunk.actions))
        if not sample:
            kfac.add(before[-1].log_probs)
        gradient.add(-objective(before[-1], rows))
        before[-1].forget_graph()
    gradients = gradient.total()
    norm = set_gradients("policy", parameters, gradients)
    # The step's length is set apart, so the gradient's own size would only risk an overflow.
    ascent = {parameter: part / -(norm or 1.0) for parameter, part in gradients.items()}
    solve = kfac.inverse(replace(_damping(policy, recipe, units), state_share=_RARE_STATE_SHARE if is_rare else 1.0))
    direction = solve(ascent)
    start = {parameter: parameter.detach().clone() for parameter in direction}
    line = LineSearch(policy, before, start, direction, n_earlier)
    return NaturalStep(line, inner_product(ascent, direction), norm, solve)


def inner_product(gradients: Gradients, direction: Gradients) -> float:
    return sum(torch.vdot(gradients[key].flatten(), part.flatten()).item() for key, part in direction.items())


def _known_fisher(policy: Policy) -> dict[Tensor, float]:
    log_std = getattr(policy, "log_std", None)
    is_gaussian = isinstance(getattr(policy, "action_dist", None), DiagGaussianDistribution)
    return {log_std: 2.0} if is_gaussian and isinstance(log_std, Tensor) else {}


def _damping(policy: Policy, recipe: NaturalStepRecipe, given_units: np.ndarray | None) -> Damping:
    units = None
    space = policy.action_space
    if isinstance(space, spaces.Box) and head_gives_the_mean(policy):
        units = torch.as_tensor(used_range(space, given_units)[1])
    return Damping(
        recipe.input_damping, recipe.output_damping, recipe.hidden_damping, recipe.range_floor, _LEAST_FISHER, units
    )
