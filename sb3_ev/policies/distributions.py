"""A policy's action distributions at some states, and their KL divergence from those after a step."""

import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Normal
from torch.nn.functional import logsigmoid

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import Evaluation, as_sequences, evaluate, release_distribution
from sb3_ev.policies.kinds import Policy

#: sb3-contrib gives a forbidden action a logit far below this.
_MASKED = -1e7


class ActionDistributions:
    """One pass of a policy over some steps, with what it would do at each."""

    def __init__(self, policy: Policy, steps: Episodes) -> None:
        release_distribution(policy)
        self.steps = steps
        self.evaluation: Evaluation = evaluate(policy, steps)
        # SB3's policies leave the distribution that they used in action_dist.
        holder = getattr(policy, "action_dist", None)
        parts = getattr(holder, "distributions", None) or getattr(holder, "distribution", None)
        padded, real = as_sequences(policy, steps)
        described = [_describe(part) for part in (parts if isinstance(parts, list) else [parts])]
        #: As ``_describe`` gives them, for each distribution that an action is drawn from. Empty if any is unknown.
        self.parameters: list[tuple[Tensor, ...]] = []
        if all(part and len(part[0]) == len(padded.actions) for part in described):
            self.parameters = [tuple(t if real is None else t[real] for t in part) for part in described]
        release_distribution(policy)

    def mean_log_probs(self) -> Tensor | float:
        """Over the allowed choices, summed over the steps and the action's dimensions. Zero for a Gaussian."""
        logits = [part[0] for part in self.parameters if len(part) == 1]
        return sum((each.where(each > _MASKED, 0).sum(-1) / (each > _MASKED).sum(-1)).sum() for each in logits)

    def forget_graph(self) -> None:
        self.evaluation = Evaluation(*(tensor.detach() for tensor in self.evaluation))
        self.parameters = [tuple(tensor.detach() for tensor in part) for part in self.parameters]

    def divergences(self, later: "ActionDistributions") -> Tensor:
        """KL(self, later) at each step. An unknown distribution gets the estimate from the played actions."""
        if not self.parameters:
            log_ratios = later.evaluation.log_probs - self.evaluation.log_probs
            return log_ratios.expm1() - log_ratios
        pairs = zip(self.parameters, later.parameters, strict=True)
        terms = [(_categorical if len(old) == 1 else _gaussian)(*old, *new).flatten(1) for old, new in pairs]
        return torch.cat(terms, 1).sum(1)


def _describe(distribution: object) -> tuple[Tensor, ...]:
    """Log-probabilities along the last axis, or a mean and a scale, or nothing."""
    if isinstance(distribution, Categorical):
        return (distribution.logits,)
    if isinstance(distribution, Bernoulli):
        return (logsigmoid(torch.stack([distribution.logits, -distribution.logits], -1)),)
    if isinstance(distribution, Normal):
        return distribution.loc, distribution.scale
    return ()


def _categorical(*log_probs: Tensor) -> Tensor:
    old, new = log_probs
    return torch.where(old > -torch.inf, old.exp() * (old - new), 0)


def _gaussian(*parameters: Tensor) -> Tensor:
    mean, scale, new_mean, new_scale = parameters
    ratios = scale / new_scale
    return (ratios.square() + ((new_mean - mean) / new_scale).square() - 1) / 2 - ratios.log()
