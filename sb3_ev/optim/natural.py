"""The natural-gradient step: the gradient over the Fisher matrix, at a length given as a KL divergence."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch import Tensor

from sb3_ev.gradients.hooks import GradientSum
from sb3_ev.optim.kfac import KFAC, Damping
from sb3_ev.optim.optimizers import set_gradients
from sb3_ev.optim.trust_region import LineSearch
from sb3_ev.policies.distributions import ActionDistributions
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.initialization import action_units

#: A step may come out at this many budgets.
TOLERANCE = 1.5
#: Damping makes the first guess too short, but a saturated policy has no length that would fill the budget.
_MOST_GROWTH = 4.0
_INPUT_DAMPING, _OUTPUT_DAMPING, _HIDDEN_DAMPING, _LEAST_FISHER = 0.25, 0.25, 0.1, 1e-4


@dataclass(frozen=True)
class NaturalStep:
    """A direction of ascent that is worked out and checked, but not yet taken."""

    line: LineSearch
    #: The gradient times the direction, which is also the damped curvature along the direction.
    slope: float
    gradient_norm: float

    def take(self, budget: float) -> float:
        """Gives the KL divergence of the step, or zero if none was taken."""
        if not (0 < self.slope < math.inf and budget > 0):
            return 0.0
        return self.line.search(math.sqrt(2 * budget / self.slope), budget, TOLERANCE * budget, _MOST_GROWTH)[1]


def natural_step(
    policy: Any,
    parameters: Sequence[Tensor],
    episodes: Episodes,
    weights: np.ndarray,
    entropy_weights: np.ndarray,
    n_earlier: int = 0,
    barrier: float = 0.0,
) -> NaturalStep:
    """The step up the sum over t of ``weights[t] * log_prob_t + entropy_weights[t] * entropy_t``.

    :param n_earlier: see ``LineSearch``
    :param barrier: the weight of the mean log-probability of all discrete choices. Unlike the entropy's, its pull
        on a choice does not vanish as the choice grows rare, so an early mistake can still be undone.
    """
    curvature = KFAC(policy, parameters, len(weights), _known_fisher(policy))
    gradient, before, first = GradientSum(parameters), [], 0
    both_weights = torch.as_tensor(np.stack([weights, entropy_weights]))
    for chunk in episodes.chunks(policy):
        with curvature.watching():
            before.append(ActionDistributions(policy, chunk))
        _, log_probs, entropies = before[-1].evaluation
        rows = both_weights[:, first : first + len(log_probs)].to(log_probs)
        first += len(log_probs)
        curvature.add(log_probs)
        objective = rows[0] @ log_probs + rows[1] @ entropies
        if barrier:
            objective = objective + barrier / len(weights) * before[-1].mean_log_probs()
        gradient.add(-objective)
        before[-1].forget_graph()
    gradients = gradient.total()
    norm = set_gradients("policy", parameters, gradients)
    # The step's length is set apart, so the gradient's own size would only risk an overflow.
    ascent = {parameter: part / -(norm or 1.0) for parameter, part in gradients.items()}
    direction = curvature.inverse(_damping(policy.action_space))(ascent)
    slope = sum(torch.vdot(ascent[parameter].flatten(), part.flatten()).item() for parameter, part in direction.items())
    start = {parameter: parameter.detach().clone() for parameter in direction}
    return NaturalStep(LineSearch(policy, before, start, direction, n_earlier), slope, norm)


def _known_fisher(policy: Any) -> dict[Tensor, float]:
    log_std = getattr(policy, "log_std", None)
    is_gaussian = isinstance(getattr(policy, "action_dist", None), DiagGaussianDistribution)
    return {log_std: 2.0} if is_gaussian and isinstance(log_std, Tensor) else {}


def _damping(space: spaces.Space) -> Damping:
    units = torch.as_tensor(action_units(space)[1]) if isinstance(space, spaces.Box) else None
    return Damping(_INPUT_DAMPING, _OUTPUT_DAMPING, _HIDDEN_DAMPING, _LEAST_FISHER, units)
