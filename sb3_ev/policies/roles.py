"""What an autograd graph says about the parameters behind a tensor."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from stable_baselines3.common.policies import BasePolicy
from torch import Tensor, nn

from sb3_ev.policies.episodes import example_episodes
from sb3_ev.policies.evaluation import evaluate, evaluation_mode, release_distribution


class Graph:
    """The nodes that a tensor depends on, and how many times each one is used."""

    def __init__(self, output: Tensor) -> None:
        self.uses: Counter[Any] = Counter()
        pending: list[Any] = [output.grad_fn]
        while pending:
            node = pending.pop()
            if node is None:
                continue
            self.uses[node] += 1
            if self.uses[node] == 1:
                pending.extend(source for source, _ in node.next_functions)
        self.parameter_uses = {node.variable: count for node, count in self.uses.items() if hasattr(node, "variable")}

    def has_python_function(self) -> bool:
        return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in self.uses)


@dataclass(frozen=True)
class ParameterRoles:
    """A policy's parameters, and which of them belong to the baseline alone."""

    everything: Sequence[nn.Parameter] = ()
    baseline: Sequence[nn.Parameter] = ()

    @staticmethod
    def of(policy: BasePolicy) -> "ParameterRoles":
        return ParameterRoles(list(policy.parameters()), _baseline_parameters(policy))

    def updated(self, policy: BasePolicy) -> "ParameterRoles":
        """These same roles, unless the policy now has other parameters."""
        return self if list(map(id, policy.parameters())) == list(map(id, self.everything)) else self.of(policy)

    @cached_property
    def actor(self) -> list[nn.Parameter]:
        baseline = set(self.baseline)
        return [parameter for parameter in self.everything if parameter not in baseline]

    @cached_property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.everything)


def _baseline_parameters(policy: BasePolicy) -> list[nn.Parameter]:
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
