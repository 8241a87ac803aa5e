"""Fitting a new policy's last layers to the units of its actions and rewards. Only the starting weights change."""

from collections.abc import Collection
from typing import cast

import numpy as np
import torch
from gymnasium import spaces
from torch import Tensor, nn

from sb3_ev.policies.distributions import head_gives_the_mean
from sb3_ev.policies.kinds import Policy, is_from_sb3
from sb3_ev.policies.spaces import NO_BOUND, action_units


class ActionScalingRecipe:
    """What ``scale_to_actions`` reads from a recipe."""

    scale_actions: bool
    initial_std: float
    full_std_dimensions: float
    least_initial_std: float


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
def scale_to_actions(policy: Policy, recipe: ActionScalingRecipe, with_noise: bool) -> None:
    """Start a Gaussian policy in the middle of the actions' range."""
    head, log_std = getattr(policy, "action_net", None), getattr(policy, "log_std", None)
    if not isinstance(policy.action_space, spaces.Box) or policy.squash_output or type(head) is not nn.Linear:
        return
    if not (recipe.scale_actions and is_as_sb3_made_it(policy, head)):
        return
    units = action_units(policy.action_space, NO_BOUND)
    middle, half = (torch.as_tensor(part).to(head.weight) for part in units)
    if head.bias is not None and head.bias.shape == half.shape and head_gives_the_mean(policy):
        head.weight.mul_(half[:, None])
        head.bias.mul_(half).add_(middle)
    if with_noise and isinstance(log_std, Tensor) and log_std.shape == half.shape:
        log_std.copy_((starting_std(recipe, len(half)) * half).log())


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


def starting_std(recipe: ActionScalingRecipe, n_dimensions: int) -> float:
    """As a share of half the range. The joint noise of many dimensions would throw a body on its back."""
    return max(recipe.initial_std * min(1, recipe.full_std_dimensions / n_dimensions), recipe.least_initial_std)


def can_forget_actions(policy: Policy) -> bool:
    head = getattr(policy, "action_net", None)
    return type(head) is nn.Linear and all(parameter.requires_grad for parameter in head.parameters())


@torch.no_grad()
def forget_actions(policy: Policy, recipe: ActionScalingRecipe, log_std_init: float | None) -> None:
    """Have the policy act as a new one does. Its hidden layers and its value net stay."""
    for parameter in policy.action_net.parameters():
        parameter.zero_()
    log_std = getattr(policy, "log_std", None)
    is_learned = isinstance(log_std, Tensor) and log_std.requires_grad
    if is_learned and log_std_init is not None:
        policy.log_std.fill_(log_std_init)
    scale_to_actions(policy, recipe, with_noise=is_learned and log_std_init is None)
