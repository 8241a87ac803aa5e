"""Telling the weights that a policy was made with from those that a user has since loaded, trained or set."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass

from torch import Tensor, nn

from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.roles import ParameterRoles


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
        now, parameters = weight_sizes(policy), dict(policy.named_parameters())
        same = {each for name, each in parameters.items() if math.isclose(now[name], made.get(name, -1), rel_tol=1e-12)}

        def has_learned(net: set[nn.Parameter], head: str) -> bool:
            """A head starts small and grows as it learns. A new start leaves some zeros, such as the biases."""
            has_grown = now.get(head, 0) > made.get(head, 0) and parameters[head] not in same
            return has_grown or not (net & same) - {getattr(policy, "log_std", None)}

        actor, critic = set(roles.actor), set(roles.baseline)
        is_trained = has_learned(actor, "action_net.weight")
        learned = (actor if is_trained else set()) | (critic if has_learned(critic, "value_net.weight") else set())
        return Edits(is_trained, same - learned)
