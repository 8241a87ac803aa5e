"""Which of a policy's parameters act, and which belong to the baseline alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import nn

from sb3_ev.policies.episodes import example_episodes
from sb3_ev.policies.evaluation import evaluate, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy
from sb3_ev.support.graph import Graph


@dataclass(frozen=True)
class ParameterRoles:
    """A policy's parameters, and which of them belong to the baseline alone."""

    everything: Sequence[nn.Parameter] = ()
    baseline: Sequence[nn.Parameter] = ()

    @staticmethod
    def of(policy: Policy) -> "ParameterRoles":
        return ParameterRoles(list(policy.parameters()), _baseline_parameters(policy))

    def updated(self, policy: Policy) -> "ParameterRoles":
        """These same roles, unless the policy now has other parameters."""
        return self if list(map(id, policy.parameters())) == list(map(id, self.everything)) else self.of(policy)

    @cached_property
    def actor(self) -> list[nn.Parameter]:
        baseline = set(self.baseline)
        return [parameter for parameter in self.everything if parameter not in baseline]

    @cached_property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.everything)


def _baseline_parameters(policy: Policy) -> list[nn.Parameter]:
    """The parameters that move the value output and leave the action distribution alone."""
    # A parameter that is frozen now may thaw later, and must then be in the right optimizer.
    frozen = [p for p in policy.parameters() if p.is_floating_point() and not p.requires_grad]
    try:
        for parameter in frozen:
            parameter.requires_grad_(True)
        with torch.enable_grad(), evaluation_mode(policy), example_episodes(policy) as episodes:
            result = evaluate(policy, episodes)
            critic = Graph(result.values).parameter_uses
            actor = Graph(result.log_probs + result.entropies).parameter_uses
    finally:
        release_distribution(policy)
        for parameter in frozen:
            parameter.requires_grad_(False)
    return [p for p in policy.parameters() if p in critic and p not in actor]
