"""A fast path serves only an object that still behaves as SB3's or torch's own class says."""

from collections.abc import Callable, Hashable, Sequence
from functools import lru_cache
from operator import attrgetter
from types import FunctionType
from typing import Any, cast

import numpy as np
from stable_baselines3.common import distributions
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.common.torch_layers import FlattenExtractor, MlpExtractor
from torch import nn

from sb3_ev.policies.kinds import Policy

_HOOKS = ("_forward_hooks", "_forward_pre_hooks", "_backward_hooks", "_backward_pre_hooks")

_own_hooks = attrgetter(*_HOOKS)

_global_hooks = attrgetter(*(f"_global{name}" for name in _HOOKS))


def is_altered(thing: object) -> bool:
    """Whether hooks or a patched method make an object behave unlike its class."""
    if not _method_names(cast(Hashable, thing.__class__)).isdisjoint(vars(thing)):
        return True
    return isinstance(thing, nn.Module) and any(_own_hooks(thing) + _global_hooks(nn.modules.module))


@lru_cache
def _method_names(cls: Hashable) -> frozenset[str]:
    return frozenset(name for name in dir(cls) if callable(getattr(cls, name, None)))


# Typed constants spare NumPy a conversion in every call.
_ZERO, _ONE, _HALF, _SATURATED = (np.array(value, np.float32) for value in (0, 1, 0.5, 30))

#: NumPy forms of the activations, as functions of the layer and its input.
ACTIVATIONS: dict[type, Callable[[Any, np.ndarray], np.ndarray]] = {
    nn.Identity: lambda layer, x: x,
    nn.Tanh: lambda layer, x: np.tanh(x),
    nn.ReLU: lambda layer, x: np.maximum(x, _ZERO),
    nn.LeakyReLU: lambda layer, x: np.where(x > _ZERO, x, x * float(layer.negative_slope)),
    nn.ELU: lambda layer, x: np.where(x > _ZERO, x, np.expm1(np.minimum(x, _ZERO)) * float(layer.alpha)),
    nn.Sigmoid: lambda layer, x: (np.tanh(x * _HALF) + _ONE) * _HALF,
    nn.SiLU: lambda layer, x: (np.tanh(x * _HALF) + _ONE) * _HALF * x,
    nn.Mish: lambda layer, x: np.tanh(np.log1p(np.exp(np.minimum(x, _SATURATED)))) * x,
}

_DISTRIBUTIONS = (
    distributions.CategoricalDistribution,
    distributions.MultiCategoricalDistribution,
    distributions.BernoulliDistribution,
    distributions.DiagGaussianDistribution,
)


def why_not_stock(policy: Policy) -> str | None:
    """What sets a policy's actor apart from the stock MLP, or None if nothing does."""
    if type(policy) is not ActorCriticPolicy:
        return f"the policy is a {type(policy).__name__}"
    extractor = policy.pi_features_extractor
    if extractor is not policy.features_extractor:
        return "the policy has two features extractors for its actor"
    reason = _first_unknown((extractor, [FlattenExtractor]), (policy.mlp_extractor, [MlpExtractor]))
    # Each stage reads attributes that only the types vouched for by the one before are sure to have.
    reason = reason or _first_unknown(
        (policy, [ActorCriticPolicy]),
        (policy.action_dist, _DISTRIBUTIONS),
        (policy.action_net, [nn.Linear]),
        (extractor.flatten, [nn.Flatten]),
        (policy.mlp_extractor.policy_net, [nn.Sequential]),
    )
    known_layers = [nn.Linear, *ACTIVATIONS]
    return reason or _first_unknown(*((layer, known_layers) for layer in policy.mlp_extractor.policy_net))


def _first_unknown(*parts: tuple[object, Sequence[type]]) -> str | None:
    for part, known_types in parts:
        if type(part) not in known_types:
            return f"the policy uses {type(part).__name__}"
        if is_altered(part) or _is_class_patched(type(part)):
            return f"the policy's {type(part).__name__} has a hook or a patched method"
    return None


def _is_class_patched(cls: type) -> bool:
    """Whether a method of one of SB3's classes was written elsewhere."""
    return cls.__module__.startswith("stable_baselines3") and any(
        isinstance(method, FunctionType) and method.__globals__["__name__"] != cls.__module__
        for method in vars(cls).values()
    )
