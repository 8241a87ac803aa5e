"""The trust region: a line search on the KL divergence that a step causes on the batch."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from sb3_ev.optim.optimizers import move_along, rolled_back_on_error
from sb3_ev.policies.distributions import ActionDistributions
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import DIVERGED
from sb3_ev.policies.kinds import Policy

_MOST_HALVINGS = 12


@dataclass(frozen=True)
class LineSearch:
    """The weights ``start + length * direction``, and how far each is from the policy that made ``before``.

    :ivar n_earlier: so many of the last steps are states of earlier batches, which are held to the limit apart
    """

    policy: Policy
    before: Sequence[ActionDistributions]
    start: dict[Tensor, Tensor]
    direction: dict[Tensor, Tensor]
    n_earlier: int = 0

    def move_to(self, length: float) -> None:
        move_along(self.start, self.direction, length)

    @torch.no_grad()
    def divergence_at(self, length: float) -> float:
        """Move there, and give the mean KL divergence per step. A policy that breaks is infinitely far."""
        self.move_to(length)
        try:
            each = torch.cat(
                [before.divergences(ActionDistributions(self.policy, before.steps)) for before in self.before]
            )
        except ValueError as error:
            if str(error) != DIVERGED:
                raise
            return math.inf
        means = [part.mean().item() for part in each.tensor_split([len(each) - self.n_earlier]) if len(part)]
        return math.inf if math.isnan(sum(means)) else max(means)

    def search(self, length: float, aim: float, limit: float, most_growth: float) -> tuple[float, float]:
        """Correct ``length`` once towards the divergence ``aim``, then halve it until that is within ``limit``.

        Leaves the weights there, or at the start if nothing fits. Gives the length and its divergence.
        """
        with rolled_back_on_error(self.start):  # Ctrl-C must not leave the weights at a trial that was too far.
            found = self.divergence_at(length)
            # The divergence grows with the square of a short step.
            factor = min(max(math.sqrt(aim / found), 0.01) if found > 0 else math.inf, most_growth)
            if most_growth == 1 and found <= limit:
                return length, found
            length *= factor
            for _ in range(_MOST_HALVINGS):
                found = self.divergence_at(length)
                if found <= limit:
                    return length, found
                length /= 2
        self.move_to(0)
        return 0.0, 0.0


class TrustRegion:
    """Keeps an optimizer's steps within a KL divergence of the policy as it is now."""

    def __init__(self, policy: Policy, episodes: Episodes, limit: float) -> None:
        self.policy = policy
        self.limit = limit
        with torch.no_grad():
            self.before = [ActionDistributions(policy, chunk) for chunk in episodes.chunks(policy)]

    def shorten(self, parameters: Sequence[Tensor], step: Callable[[], None]) -> tuple[float, float]:
        """Take the step, or as much of it as fits. Gives that share, and the divergence that it ends at."""
        start = {parameter: parameter.detach().clone() for parameter in parameters}
        step()
        line = LineSearch(self.policy, self.before, start, {p: p.detach() - before for p, before in start.items()})
        # Aiming a little short mostly spares a halving.
        length, divergence = line.search(1.0, 0.9 * self.limit, self.limit, most_growth=1)
        return length, divergence if length else line.divergence_at(0)
