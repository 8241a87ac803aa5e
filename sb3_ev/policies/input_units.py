"""Keeping a policy's first layers in step with the units of their inputs.

Only weights change, so the result is still SB3's own policy, with no wrapper to carry around.
"""

from collections.abc import Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial

import torch
from gymnasium import spaces
from stable_baselines3.common.preprocessing import is_image_space
from torch import Tensor, nn

from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate, release_distribution
from sb3_ev.policies.initialization import is_as_sb3_made_it
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.statistics import FeatureStatistics

#: Without biases, tanh on centred inputs could make only odd functions.
_FIRST_BIAS_STD = 0.5
#: An input's weights shrink once its std has grown so many times.
_MOST_GROWTH = 4.0


class InputUnits:
    """For each first layer, by name: its inputs' running statistics, and the mean and inverse unit it is scaled for."""

    def __init__(self) -> None:
        self._statistics: dict[str, FeatureStatistics] = {}
        self._scaled_for: dict[str, Tensor] = {}

    def standardize(
        self, policy: Policy, steps: Episodes, input_std: float, range_floor: float, untouched: Collection[Tensor]
    ) -> None:
        """Have first layers see each input standardized by its own statistics. Images and categories have no unit.

        :param untouched: the only weights that may change. Any others mean something as they are.
        """
        space = policy.observation_space
        parts = space.values() if isinstance(space, spaces.Dict) else [space]
        if not any(isinstance(part, spaces.Box) and not is_image_space(part) for part in parts):
            return
        heads = {getattr(policy, name, None) for name in ("action_net", "value_net")}
        for name, inputs in _first_layers(policy, steps.chunks(policy)[0]).items():
            layer = policy.get_submodule(name)
            weight, bias = _input_parameters(layer)
            if weight is None or weight not in untouched or not is_as_sb3_made_it(policy, layer):
                continue
            own = self._statistics[name] = FeatureStatistics(inputs.shape[1]).update(inputs)
            self._scaled_for[name] = torch.stack([own.mean, own.inverse_units(range_floor)])
            weight.data.mul_((input_std * self._scaled_for[name][1]).to(weight))
            if bias is not None:
                noise = _FIRST_BIAS_STD * torch.randn_like(bias) * (layer not in heads)
                bias.data.add_(noise - weight.data @ own.mean.to(weight))

    @contextmanager
    def watching(self, policy: Policy) -> Iterator[None]:
        """Take the inputs of any pass inside this into the statistics."""

        def note(statistics: FeatureStatistics, layer: nn.Module, args: tuple[Tensor, ...]) -> None:
            if args and args[0].shape[-1] == len(statistics.mean):
                statistics.update(args[0].detach().flatten(0, -2))

        with ExitStack() as hooks:
            for name, layer in self._layers(policy):
                hooks.enter_context(layer.register_forward_pre_hook(partial(note, self._statistics[name])))
            yield

    @torch.no_grad()
    def follow(self, policy: Policy, range_floor: float) -> None:
        """An input that was quiet at first would saturate a layer once it varies, so its weights shrink then."""
        for name, layer in self._layers(policy):
            statistics = self._statistics[name]
            mean, then = self._scaled_for[name]
            now = statistics.inverse_units(range_floor)
            weight, bias = _input_parameters(layer)
            grown = (then > _MOST_GROWTH * now) & (now > 0)
            if grown.any() and weight is not None and weight.shape[1] == len(now):
                removed = weight * torch.where(grown, 1 - now / then, 0).to(weight)
                weight.sub_(removed)
                if bias is not None:
                    bias.add_(removed @ mean.to(weight))
            fresh = grown | (then == 0)
            mean[fresh] = statistics.mean[fresh]
            then[fresh] = now[fresh]

    def scaled_layers(self, policy: Policy) -> list[tuple[nn.Module, Tensor]]:
        """Return each first layer, with a row of the means and one of the inverse units that it is scaled for."""
        return [(layer, self._scaled_for[name]) for name, layer in self._layers(policy)]

    def _layers(self, policy: Policy) -> Iterable[tuple[str, nn.Module]]:
        return [each for each in policy.named_modules() if each[0] in self._statistics] if self._statistics else ()

    def forget(self) -> None:
        self._statistics = {}
        self._scaled_for = {}

    def state_dict(self) -> dict[str, dict[str, Tensor]]:
        return {
            name: each.state_dict() | {"scaled_for": self._scaled_for[name]} for name, each in self._statistics.items()
        }

    def load_state_dict(self, state: dict[str, dict[str, Tensor]], strict: bool = True) -> None:
        self._scaled_for = {name: each["scaled_for"].cpu().clone() for name, each in state.items()}
        self._statistics = {name: FeatureStatistics(0) for name in state}
        for name, each in state.items():
            self._statistics[name].load_state_dict(each)


def _input_parameters(layer: nn.Module) -> tuple[Tensor | None, Tensor | None]:
    """The weight that reads a layer's inputs and its bias, or nothing if the weight is not trained."""
    names = ("weight", "bias") if isinstance(layer, nn.Linear) else ("weight_ih_l0", "bias_ih_l0")
    weight, bias = (getattr(layer, name, None) for name in names)
    return (weight, bias) if isinstance(weight, nn.Parameter) and weight.requires_grad else (None, None)


def _first_layers(policy: Policy, steps: Episodes) -> dict[str, Tensor]:
    """The inputs of the layers that have nothing trained before them."""
    found = {}

    def note(name: str, layer: nn.Module, args: tuple[Tensor, ...]) -> None:
        if args and isinstance(args[0], Tensor) and not args[0].requires_grad:
            found[name] = args[0].flatten(0, -2)

    with ExitStack() as cleanup, torch.enable_grad():
        cleanup.callback(release_distribution, policy)
        for name, layer in policy.named_modules():
            if type(layer) in (nn.Linear, nn.LSTM):
                cleanup.enter_context(layer.register_forward_pre_hook(partial(note, name)))
        evaluate(policy, steps)
    return found
