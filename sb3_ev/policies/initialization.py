"""Fitting a new policy's first and last layers to the units of its observations and actions.

Only the starting weights change, so the result is still SB3's own policy, with no wrapper to carry around.
"""

from collections.abc import Callable

import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate, release_distribution
from sb3_ev.policies.kinds import Policy, is_from_sb3
from sb3_ev.policies.spaces import action_units


class ActionScalingRecipe:
    """What ``scale_to_actions`` reads from a recipe."""

    scale_actions: bool
    initial_std: float
    full_std_dimensions: float
    least_initial_std: float
    widest_half_range: float


class ObservationScalingRecipe:
    """What ``scale_to_observations`` reads from a recipe."""

    actor_input_std: float
    critic_input_std: float
    input_variance_floor: float
    first_bias_std: float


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
def zero_value_head(policy: Policy, critic: set[nn.Parameter]) -> None:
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
    units = action_units(policy.action_space, recipe.widest_half_range)
    middle, half = (torch.as_tensor(part).to(head.weight) for part in units)
    if head.bias is not None and head.bias.shape == half.shape:
        head.weight.mul_(half[:, None])
        head.bias.mul_(half).add_(middle)
    if with_noise and isinstance(log_std, Tensor) and log_std.shape == half.shape:
        # The joint noise of many dimensions would throw a body over, and it would learn to move on its back.
        share = max(recipe.initial_std * min(1, recipe.full_std_dimensions / len(half)), recipe.least_initial_std)
        log_std.copy_((share * half).log())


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


def scale_to_observations(
    policy: Policy, recipe: ObservationScalingRecipe, steps: Episodes, critic: set[nn.Parameter]
) -> None:
    """Have the layers that read the observations see them standardized, with a floor from the median one."""

    def factors(inputs: Tensor, weight: nn.Parameter) -> Tensor | None:
        variances, means = torch.var_mean(inputs, 0, correction=0)
        varying = variances > 1e-10 * means.square()
        typical = (variances[varying] if varying.any() else means.square().max()[None]).median()
        size = recipe.critic_input_std if weight in critic else recipe.actor_input_std
        return size / (variances + recipe.input_variance_floor * typical).sqrt() if typical > 0 else None

    scale_first_layers(policy, steps, factors, recipe.first_bias_std)


def scale_first_layers(
    policy: Policy, steps: Episodes, factors: Callable[[Tensor, nn.Parameter], Tensor | None], bias_std: float
) -> None:
    """Centre the inputs of the layers that read the observations. Images and categories have no unit, and stay.

    :param factors: from a layer's inputs (n, features) and its weight, to what each input is multiplied by
    """
    space = policy.observation_space
    parts = space.values() if isinstance(space, spaces.Dict) else [space]
    if not any(isinstance(part, spaces.Box) and not is_image_space(part) for part in parts):
        return
    hidden = set(policy.modules()) - {getattr(policy, name, None) for name in ("action_net", "value_net")}
    for layer, inputs in _first_layers(policy, steps.chunks(policy)[0]).items():
        names = ("weight", "bias") if isinstance(layer, nn.Linear) else ("weight_ih_l0", "bias_ih_l0")
        weight, bias = (getattr(layer, name, None) for name in names)
        if not (isinstance(weight, nn.Parameter) and weight.requires_grad and is_as_sb3_made_it(policy, layer)):
            continue
        if (found := factors(inputs := inputs.cpu().double(), weight)) is not None:
            with torch.no_grad():
                weight.mul_(found.to(weight))
                if bias is not None:
                    means = torch.var_mean(inputs, 0, correction=0)[1].to(weight)
                    bias.add_(bias_std * torch.randn_like(bias) * (layer in hidden) - weight @ means)


def _first_layers(policy: Policy, steps: Episodes) -> dict[nn.Module, Tensor]:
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
