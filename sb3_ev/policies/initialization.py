"""Fitting a new policy's last layers to the units of its actions and rewards. Only the starting weights change."""

from collections.abc import Collection
from typing import cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from sb3_ev.policies.distributions import head_gives_the_mean
from sb3_ev.policies.kinds import Policy, is_from_sb3
from sb3_ev.policies.spaces import action_units, used_range

#: With more dimensions than this each starts with less noise, since their joint noise would throw a body on its back.
_FULL_STD_DIMENSIONS = 3
_LEAST_INITIAL_STD = 0.25


def is_as_sb3_made_it(policy: Policy, layer: nn.Module) -> bool:
    """False if the layer may hold weights that a custom policy or features extractor loaded as it was built."""
    bias = getattr(layer, "bias", None)
    if getattr(policy, "ortho_init", False) and isinstance(bias, Tensor) and not bias.any():
        return True
    extractors = (
        (policy.pi_features_extractor, policy.vf_features_extractor) if is_from_sb3(type(policy)) else (policy,)
    )
    return not any(layer is module for extractor in extractors for module in extractor.modules())


@torch.no_grad()
def zero_value_head(policy: Policy, critic: set[Tensor]) -> None:
    """A value net that starts at zero has no scale of its own, and says nothing before a reward does."""
    head = getattr(policy, "value_net", None)
    if isinstance(head, nn.Linear) and is_as_sb3_made_it(policy, head):
        for parameter in critic.intersection(head.parameters()):
            parameter.zero_()


@torch.no_grad()
def scale_to_actions(policy: Policy, initial_std: float | None) -> None:
    """Start a Gaussian policy in the middle of the actions' range.

    :param initial_std: as a share of half that range. None leaves the noise as it is.
    """
    head = getattr(policy, "action_net", None)
    log_std = getattr(policy, "log_std", None)
    if not isinstance(policy.action_space, spaces.Box) or policy.squash_output or type(head) is not nn.Linear:
        return
    if not is_as_sb3_made_it(policy, head):
        return
    units = action_units(policy.action_space)
    middle, half = (torch.as_tensor(part).to(head.weight) for part in units)
    if head.bias is not None and head.bias.shape == half.shape and head_gives_the_mean(policy):
        head.weight.mul_(half[:, None])
        head.bias.mul_(half).add_(middle)
    if initial_std and isinstance(log_std, Tensor) and log_std.shape == half.shape:
        log_std.copy_((_std_share(initial_std, len(half)) * half).log())


def can_scale_actions(policy: Policy, untouched: Collection[Tensor]) -> bool:
    """Whether the Gaussian's mean comes from a last layer that is trained, and as ``scale_to_actions`` left it."""
    if not (isinstance(policy.action_space, spaces.Box) and head_gives_the_mean(policy)):
        return False
    head = policy.action_net
    is_ours = all(parameter in untouched and parameter.requires_grad for parameter in head.parameters())
    return is_ours and head.bias is not None and is_as_sb3_made_it(policy, head)


@torch.no_grad()
def shrink_actions(policy: Policy, mean: np.ndarray, shares: np.ndarray, with_noise: bool) -> None:
    """Start a new Gaussian policy at another mean, with its last layer and its noise at a share of their size."""
    head = cast(nn.Linear, policy.action_net)
    factors = torch.as_tensor(shares).to(head.weight)
    head.weight.mul_(factors[:, None])
    head.bias.copy_(torch.as_tensor(mean))
    if with_noise and policy.log_std.shape == factors.shape:
        policy.log_std.add_(factors.log())


def _std_share(initial_std: float, n_dimensions: int) -> float:
    return max(initial_std * min(1, _FULL_STD_DIMENSIONS / n_dimensions), _LEAST_INITIAL_STD)


def can_forget_actions(policy: Policy) -> bool:
    head = getattr(policy, "action_net", None)
    return type(head) is nn.Linear and all(parameter.requires_grad for parameter in head.parameters())


@torch.no_grad()
def forget_actions(policy: Policy, units: np.ndarray | None, initial_std: float, log_std_init: float | None) -> None:
    """Give a policy the last layer and the noise of a new one, in the units that its actions were started in."""
    for parameter in policy.action_net.parameters():
        parameter.zero_()
    log_std = getattr(policy, "log_std", None)
    is_learned = isinstance(log_std, Tensor) and log_std.requires_grad
    if is_learned and log_std_init is not None:
        policy.log_std.fill_(log_std_init)
    sets_noise = is_learned and log_std_init is None
    scale_to_actions(policy, initial_std if sets_noise else None)
    space = policy.action_space
    if units is not None and isinstance(space, spaces.Box):
        shrink_actions(policy, used_range(space, units)[0], units / action_units(space)[1], sets_noise)
