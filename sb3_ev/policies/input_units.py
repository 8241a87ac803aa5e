"""Keeping a policy's first layers in step with the units of its observations. Only its weights change."""

import torch
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.initialization import scale_first_layers
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.statistics import FeatureStatistics, flat_features


class InputUnitsRecipe:
    """What ``InputUnits`` reads from a recipe."""

    range_floor: float
    actor_input_std: float
    first_bias_std: float
    unit_growth: float


class InputUnits:
    """For each weight that reads the features directly, the means and inverse units that it was scaled for."""

    def __init__(self) -> None:
        self._scaled_for: dict[str, Tensor] = {}

    def standardize(self, policy: Policy, steps: Episodes, recipe: InputUnitsRecipe) -> None:
        """Have a new policy's first layers see their inputs standardized, each by its own statistics alone."""
        names = {parameter: name for name, parameter in policy.named_parameters()}
        features = flat_features(steps.chunks(policy)[0].observations, policy.observation_space).cpu().double()

        def factors(inputs: Tensor, weight: nn.Parameter) -> Tensor:
            own = FeatureStatistics(inputs.shape[1]).update(inputs)
            if inputs.equal(features):
                self._scaled_for[names[weight]] = torch.stack([own.mean, own.inverse_units(recipe.range_floor)])
            return recipe.actor_input_std * own.inverse_units(recipe.range_floor)

        scale_first_layers(policy, steps, factors, recipe.first_bias_std)

    @torch.no_grad()
    def follow(self, policy: Policy, statistics: FeatureStatistics, recipe: InputUnitsRecipe) -> None:
        """A feature that was quiet at first would saturate a layer once it varies, so its weights shrink then."""
        now, parameters = statistics.inverse_units(recipe.range_floor), dict(policy.named_parameters())
        for name, (mean, then) in self._scaled_for.items():
            weight, bias = parameters.get(name), parameters.get(name.removesuffix("weight") + "bias")
            if (grown := then > recipe.unit_growth * now).any() and weight is not None and weight.requires_grad:
                removed = weight * torch.where(grown, 1 - now / then, 0).to(weight)
                weight.sub_(removed)
                if bias is not None:
                    bias.add_(removed @ mean.to(weight))
            fresh = grown | (then == 0)
            mean[fresh], then[fresh] = statistics.mean[fresh], now[fresh]

    def forget(self) -> None:
        self._scaled_for = {}

    def state_dict(self) -> dict[str, Tensor]:
        return dict(self._scaled_for)

    def load_state_dict(self, state: dict[str, Tensor], strict: bool = True) -> None:
        self._scaled_for = {name: tensor.cpu().clone() for name, tensor in state.items()}
