"""This module tells the actor's parameters from the baseline's, and new weights from those that a user has set."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes, example_episodes
from sb3_ev.policies.evaluation import evaluate, evaluation_mode, release_distribution
from sb3_ev.policies.kinds import Policy
from sb3_ev.support.graph import Graph


@dataclass(frozen=True)
class ParameterRoles:
    """A policy's parameters, and which of them belong to the baseline alone.

    :ivar unreached: those that no pass has used yet. A network with branches may need real steps to show their role.
    """

    everything: Sequence[nn.Parameter] = ()
    baseline: Sequence[nn.Parameter] = ()
    unreached: frozenset[nn.Parameter] = frozenset()

    @staticmethod
    def of(policy: Policy, known_baseline: Collection[str] = ()) -> "ParameterRoles":
        everything = list(policy.parameters())
        known = [parameter for name, parameter in policy.named_parameters() if name in known_baseline]
        with example_episodes(policy) as episodes:
            return ParameterRoles(everything, known, frozenset(everything) - set(known)).refined(policy, episodes)

    def updated(self, policy: Policy) -> "ParameterRoles":
        """These same roles, unless the policy now has other parameters."""
        return self if list(map(id, policy.parameters())) == list(map(id, self.everything)) else self.of(policy)

    def refined(self, policy: Policy, steps: Episodes) -> "ParameterRoles":
        """These same roles, unless the steps use a parameter for the first time."""
        roles = self
        for chunk in steps.chunks(policy) if self.unreached else ():
            critic, actor = _used_parameters(policy, chunk)
            if roles.unreached & (critic | actor):
                baseline = (set(roles.baseline) | (critic & roles.unreached)) - actor
                in_order = [parameter for parameter in self.everything if parameter in baseline]
                roles = ParameterRoles(self.everything, in_order, roles.unreached - critic - actor)
        return roles

    @cached_property
    def actor(self) -> list[nn.Parameter]:
        baseline = set(self.baseline)
        return [parameter for parameter in self.everything if parameter not in baseline]

    @cached_property
    def size(self) -> int:
        return sum(parameter.numel() for parameter in self.everything)


def _used_parameters(policy: Policy, steps: Episodes) -> tuple[set[nn.Parameter], set[nn.Parameter]]:
    """The parameters that move the value output, and those that move the action distribution."""
    # A parameter that is frozen now may thaw later, and must then be in the right optimizer.
    frozen = [p for p in policy.parameters() if p.is_floating_point() and not p.requires_grad]
    try:
        for parameter in frozen:
            parameter.requires_grad_(True)
        with torch.enable_grad(), evaluation_mode(policy):
            result = evaluate(policy, steps)
            return set(Graph(result.values).parameter_uses), set(
                Graph(result.log_probs + result.entropies).parameter_uses
            )
    finally:
        release_distribution(policy)
        for parameter in frozen:
            parameter.requires_grad_(False)


def weight_sizes(policy: nn.Module) -> dict[str, float]:
    """By parameter, a number that changes if anyone trains or replaces it."""
    return {name: each.detach().cpu().double().abs().sum().item() for name, each in policy.named_parameters()}


@dataclass(frozen=True)
class Edits:
    """What has become of a new policy before its first update.

    :ivar is_trained: whether the actor has learned something elsewhere. A user's own noise, bias or start is not that.
    :ivar untouched: the parameters that are as they were made, in a net that has learned nothing
    """

    is_trained: bool
    untouched: Collection[Tensor]

    @staticmethod
    def since(made: Mapping[str, float], policy: Policy, roles: ParameterRoles) -> "Edits":
        now = weight_sizes(policy)
        parameters = dict(policy.named_parameters())
        same = {each for name, each in parameters.items() if math.isclose(now[name], made.get(name, -1), rel_tol=1e-12)}

        def has_learned(net: set[nn.Parameter], head: str) -> bool:
            """A head starts small and grows as it learns. A new start leaves some zeros, such as the biases."""
            has_grown = now.get(head, 0) > made.get(head, 0) and parameters[head] not in same
            return has_grown or not (net & same) - {getattr(policy, "log_std", None)}

        actor = set(roles.actor)
        critic = set(roles.baseline)
        is_trained = has_learned(actor, "action_net.weight")
        learned = (actor if is_trained else set()) | (critic if has_learned(critic, "value_net.weight") else set())
        return Edits(is_trained, same - learned)
