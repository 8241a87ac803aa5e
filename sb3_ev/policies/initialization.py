"""Fitting a new policy's first and last layers to the units of its observations and actions.

Only the starting weights change, so the result is still SB3's own policy, with no wrapper to carry around.
"""

from typing import Any

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate, release_distribution
from sb3_ev.policies.kinds import is_from_sb3

#: The starting standard deviation of an action, as a share of half its range. Beyond a few parts each gets less,
#: or their joint noise would throw a body over, and it would learn to move on its back.
_MOST_NOISE, _LEAST_NOISE, _FEW_PARTS = 0.65, 0.25, 3
#: A range beyond this is taken for a stand-in for no bounds at all.
_WIDEST_RANGE = 1e4
#: The size that inputs are brought to. A value net must bend more than a policy does.
_ACTOR_INPUT_SIZE, _CRITIC_INPUT_SIZE = 0.7, 1.5
_OFFSET = 0.5
#: An input counts as varying by at least this share of the median input's variance, as it may vary more later.
_INPUT_FLOOR = 0.3


def action_units(space: spaces.Box) -> tuple[np.ndarray, np.ndarray]:
    """The middle of each action's range, and half its width."""
    low, high = space.low.astype(float).ravel(), space.high.astype(float).ravel()
    half = high / 2 - low / 2
    usable = (half > 0) & (half < _WIDEST_RANGE)
    return np.where(usable, low / 2 + high / 2, np.clip(0, low, high)), np.where(usable, half, 1.0)


def is_as_sb3_made_it(policy: Any, layer: Any) -> bool:
    """False if the layer may hold weights that a custom policy or features extractor loaded as it was built."""
    bias = getattr(layer, "bias", None)
    if getattr(policy, "ortho_init", False) and isinstance(bias, Tensor) and not bias.any():
        return True
    extractors = (
        (policy.pi_features_extractor, policy.vf_features_extractor) if is_from_sb3(type(policy)) else (policy,)
    )
    return not any(layer is module for extractor in extractors for module in extractor.modules())


@torch.no_grad()
def zero_value_head(policy: Any, critic: set[nn.Parameter]) -> None:
    """A value net that starts at zero has no scale of its own, and says nothing before a reward does."""
    head = getattr(policy, "value_net", None)
    if isinstance(head, nn.Linear) and is_as_sb3_made_it(policy, head):
        for parameter in critic.intersection(head.parameters()):
            parameter.zero_()


@torch.no_grad()
def scale_to_actions(policy: Any, with_noise: bool) -> None:
    """Start a Gaussian policy in the middle of the actions' range."""
    head, log_std = getattr(policy, "action_net", None), getattr(policy, "log_std", None)
    if not isinstance(policy.action_space, spaces.Box) or policy.squash_output or type(head) is not nn.Linear:
        return
    if not is_as_sb3_made_it(policy, head):
        return
    middle, half = (torch.as_tensor(part).to(head.weight) for part in action_units(policy.action_space))
    if head.bias is not None and head.bias.shape == half.shape:
        head.weight.mul_(half[:, None])
        head.bias.mul_(half).add_(middle)
    if with_noise and isinstance(log_std, Tensor) and log_std.shape == half.shape:
        share = max(_MOST_NOISE * min(1, _FEW_PARTS / len(half)), _LEAST_NOISE)
        log_std.copy_((share * half).log())


def can_forget_actions(policy: Any) -> bool:
    head = getattr(policy, "action_net", None)
    return type(head) is nn.Linear and all(parameter.requires_grad for parameter in head.parameters())


@torch.no_grad()
def forget_actions(policy: Any, log_std_init: float | None) -> None:
    """Have the policy act as a new one does. Its hidden layers and its value net stay."""
    for parameter in policy.action_net.parameters():
        parameter.zero_()
    log_std = getattr(policy, "log_std", None)
    is_learned = isinstance(log_std, Tensor) and log_std.requires_grad
    if is_learned and log_std_init is not None:
        policy.log_std.fill_(log_std_init)
    scale_to_actions(policy, with_noise=is_learned and log_std_init is None)


def scale_to_observations(policy: Any, steps: Episodes, critic: set[nn.Parameter]) -> None:
    """Have the layers that read the observations see them standardized. Images and categories have no unit."""
    space = policy.observation_space
    parts = space.values() if isinstance(space, spaces.Dict) else [space]
    if not any(isinstance(part, spaces.Box) and not is_image_space(part) for part in parts):
        return
    hidden = set(policy.modules()) - {getattr(policy, name, None) for name in ("action_net", "value_net")}
    for layer, inputs in _first_layers(policy, steps.chunks(policy)[0]).items():
        names = ("weight", "bias") if isinstance(layer, nn.Linear) else ("weight_ih_l0", "bias_ih_l0")
        weight, bias = (getattr(layer, name, None) for name in names)
        variances, means = torch.var_mean(inputs.double(), 0, correction=0)
        varying = variances > 1e-10 * means.square()
        typical = (variances[varying] if varying.any() else means.square().max()[None]).median()
        if (
            isinstance(weight, nn.Parameter)
            and weight.requires_grad
            and typical > 0
            and is_as_sb3_made_it(policy, layer)
        ):
            size = _CRITIC_INPUT_SIZE if weight in critic else _ACTOR_INPUT_SIZE
            with torch.no_grad():
                weight.mul_((size / (variances + _INPUT_FLOOR * typical).sqrt()).to(weight))
                if bias is not None:
                    # With no offsets, tanh on centred inputs could make only odd functions.
                    bias.add_(_OFFSET * torch.randn_like(bias) * (layer in hidden) - weight @ means.to(weight))


def _first_layers(policy: Any, steps: Episodes) -> dict[nn.Module, Tensor]:
    """The inputs of the layers that have nothing trained before them."""
    found = {}

    def note(layer: nn.Module, args: tuple[Tensor, ...]) -> None:
        if args and isinstance(args[0], Tensor) and not args[0].requires_grad:
            found[layer] = args[0].flatten(0, -2)

    hooks = [each.register_forward_pre_hook(note) for each in policy.modules() if type(each) in (nn.Linear, nn.LSTM)]
    try:
        with torch.enable_grad():
            evaluate(policy, steps)
    finally:
        release_distribution(policy)
        for hook in hooks:
            hook.remove()
    return found


def fingerprint(policy: nn.Module) -> float:
    """Changes if anyone trains or replaces the weights."""
    return float(sum(parameter.detach().cpu().double().abs().sum().item() for parameter in policy.parameters()))
