"""A policy's action distributions at some states, and their KL divergence from those after a step."""

import torch
from torch import Tensor, nn
from torch.distributions import Bernoulli, Categorical, Normal
from torch.nn.functional import logsigmoid

from sb3_ev.policies.episodes import Episodes, example_episodes
from sb3_ev.policies.evaluation import as_sequences, evaluate, evaluate_actor, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy, is_from_sb3

#: sb3-contrib gives a forbidden action a logit far below this.
MASKED = -1e7
_FAR_OUT = -(2.0**40)


class ActionDistributions:
    """One pass of a policy over some steps, with what it would do at each."""

    def __init__(self, policy: Policy, steps: Episodes) -> None:
        release_distribution(policy)
        self.steps = steps
        self.log_probs, self.entropies = evaluate_actor(policy, steps)
        # SB3's policies leave the distribution that they used in action_dist.
        holder = getattr(policy, "action_dist", None)
        parts = getattr(holder, "distributions", None) or getattr(holder, "distribution", None)
        padded, real = as_sequences(policy, steps)
        described = [_describe(part) for part in (parts if isinstance(parts, list) else [parts])]
        #: As ``_describe`` gives them, for each distribution that an action is drawn from. Empty if any is unknown.
        self.parameters: list[tuple[Tensor, ...]] = []
        if all(part and len(part[0]) == len(padded.actions) for part in described):
            self.parameters = [tuple(t if real is None else t[real] for t in part) for part in described]
        is_stock = is_from_sb3(type(holder)) and is_from_sb3(policy.evaluate_actions)
        if not (is_stock or self._gives_the_log_probs()):
            self.parameters = []
        release_distribution(policy)

    @torch.no_grad()
    def _gives_the_log_probs(self) -> bool:
        """Whether what was found is the whole distribution. A custom one may keep a part of it elsewhere."""
        log_probs = self.log_probs
        actions = self.steps.actions.reshape(len(log_probs), -1)
        found = torch.zeros_like(log_probs)
        widths = [(part[0][0, ..., 0] if len(part) == 1 else part[0][0]).numel() for part in self.parameters]
        if sum(widths) != actions.shape[1]:
            return False
        for (first, *scale), played in zip(self.parameters, actions.split(widths, 1), strict=True):
            if scale:
                each = Normal(first, scale[0]).log_prob(played.reshape(first.shape).to(first))
            else:
                each = first.gather(-1, played.long().clamp(0, first.shape[-1] - 1).reshape(*first.shape[:-1], 1))
            found += each.reshape(len(found), -1).sum(1)
        return torch.allclose(found, log_probs, rtol=1e-3, atol=1e-3)

    def flat(self) -> Tensor:
        """(steps, numbers): a Gaussian's mean and then its std, or the log-probabilities of all choices."""
        return torch.cat([tensor.flatten(1) for part in self.parameters for tensor in part], 1)

    def mean_log_probs(self) -> Tensor | float:
        """Over the allowed choices, summed over the steps and the action's dimensions. Zero for a Gaussian."""
        logits = [part[0] for part in self.parameters if len(part) == 1]
        return sum((each.where(each > MASKED, 0).sum(-1) / (each > MASKED).sum(-1)).sum() for each in logits)

    def forget_graph(self) -> None:
        self.log_probs = self.log_probs.detach()
        self.entropies = self.entropies.detach()
        self.parameters = [tuple(tensor.detach() for tensor in part) for part in self.parameters]

    def divergences(self, later: "ActionDistributions") -> Tensor:
        """KL(self, later) at each step. An unknown distribution gets the estimate from the played actions."""
        if not (self.parameters and later.parameters):
            log_ratios = later.log_probs - self.log_probs
            return log_ratios.expm1() - log_ratios
        pairs = zip(self.parameters, later.parameters, strict=True)
        terms = [(_categorical if len(old) == 1 else _gaussian)(*old, *new) for old, new in pairs]
        return torch.cat([term.reshape(len(term), -1) for term in terms], 1).sum(1)


@torch.no_grad()
def head_gives_the_mean(policy: Policy) -> bool:
    """Whether a Gaussian's mean is the output of ``action_net``. A custom policy may squash or stretch it."""
    head = getattr(policy, "action_net", None)
    if type(head) is not nn.Linear or policy.squash_output:
        return False
    methods = ("evaluate_actions", "_get_action_dist_from_latent")
    if is_from_sb3(type(policy.action_dist)) and all(is_from_sb3(getattr(policy, name, None)) for name in methods):
        return True
    hook = head.register_forward_hook(lambda layer, args, output: torch.full_like(output, _FAR_OUT))
    try:
        with example_episodes(policy) as steps, evaluation_mode(policy):
            evaluate(policy, steps)
            found = _describe(getattr(policy.action_dist, "distribution", None))
    finally:
        hook.remove()
        release_distribution(policy)
    return len(found) == 2 and bool((found[0] == _FAR_OUT).all())


def _describe(distribution: object) -> tuple[Tensor, ...]:
    """Log-probabilities along the last axis, or a mean and a scale, or nothing."""
    if isinstance(distribution, Categorical):
        return (distribution.logits,)
    if isinstance(distribution, Bernoulli):
        return (logsigmoid(torch.stack([-distribution.logits, distribution.logits], -1)),)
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
