"""The fast path: one forward and one backward pass, then a rule for each parameter."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from stable_baselines3.common.distributions import DiagGaussianDistribution
from torch import Tensor
from torch.autograd.graph import GradientEdge, get_gradient_edge

from sb3_ev.gradients.padding import EpisodePadder
from sb3_ev.gradients.rules import Rule, RuledLayer, VectorRule, has_rules, layer_rules, least_axes, scale_rows
from sb3_ev.policies.episodes import Episodes
from sb3_ev.policies.evaluation import evaluate
from sb3_ev.policies.kinds import Policy
from sb3_ev.policies.stock import is_altered, why_not_stock
from sb3_ev.support.graph import Graph


class NoRuleError(Exception):
    """The layer rules cannot vouch for this network. The message says why."""


@dataclass
class _Tap:
    """A place in the graph whose gradient gives the scores of some parameters."""

    parameters: Sequence[Tensor | None]
    # An edge, unlike the tensor, still means the layer's output after an in-place activation.
    edge: GradientEdge
    make_rules: Callable[[Tensor, EpisodePadder], dict[Tensor, Rule]]


class LayerwiseScores:
    """The linear map from step weights to per-episode gradients, and its adjoint."""

    path = "layerwise"

    def __init__(self, policy: Policy, episodes: Episodes, any_basis: bool) -> None:
        self.lengths = list(episodes.lengths)
        taps: list[_Tap] = []
        hooks = [
            layer.register_forward_hook(partial(_tap_layer, taps, len(episodes.actions), any_basis))
            for layer in policy.modules()
            if has_rules(layer) and not is_altered(layer)
        ]
        try:
            self.evaluation = evaluate(policy, episodes)
        finally:
            for hook in hooks:
                hook.remove()

        graph = Graph(self.evaluation.log_probs)
        taps += _tap_log_std(policy, graph, len(episodes.actions))
        self._taps = [tap for tap in taps if tap.edge.node in graph.uses]
        used = {name: p for name, p in policy.named_parameters() if p in graph.parameter_uses}
        self.parameters = list(used.values())
        tapped = {parameter for tap in self._taps for parameter in tap.parameters}
        for name, parameter in used.items():
            if graph.parameter_uses[parameter] > 1:
                raise NoRuleError(f"{name} is used more than once")
            if parameter not in tapped:
                owner = policy.get_submodule(name.rpartition(".")[0])
                raise NoRuleError(f"no rule covers {name} ({type(owner).__name__})")
        if self._taps and why_not_stock(policy) and not self._steps_are_independent():
            raise NoRuleError("the network mixes or reorders the steps of a batch")

    def accumulate(self, weights: Tensor) -> Tensor:
        sizes = [rule.size for rule in self._rules]
        gradients = weights.new_empty(len(self.lengths), sum(sizes))
        for rule, columns in zip(self._rules, gradients.split(sizes, 1), strict=True):
            rule.accumulate(weights, columns)
        return gradients

    def project(self, upstream: Tensor) -> Tensor:
        blocks = upstream.contiguous().split([rule.size for rule in self._rules], 1)
        return torch.stack([rule.project(block) for rule, block in zip(self._rules, blocks, strict=True)]).sum(0)

    def squared_norms(self) -> Tensor:
        return torch.stack([rule.squared_norms() for rule in self._rules]).sum(0)

    def _backward(self, weights: Tensor) -> tuple[Tensor, ...]:
        edges = [tap.edge for tap in self._taps]
        return torch.autograd.grad(self.evaluation.log_probs, edges, weights, retain_graph=True)

    @cached_property
    def _deltas(self) -> tuple[Tensor, ...]:
        return self._backward(torch.ones_like(self.evaluation.log_probs))

    @cached_property
    def _rules(self) -> list[Rule]:
        rules: dict[Tensor, Rule] = {}
        padder = EpisodePadder(self.lengths, self.evaluation.log_probs.device)
        for tap, deltas in zip(self._taps, self._deltas, strict=True):
            rules |= tap.make_rules(deltas, padder)
        return [rules[parameter] for parameter in self.parameters if parameter in rules]

    def _steps_are_independent(self) -> bool:
        """Whether row t of each layer feeds step t alone: then scaling a step scales only its row."""
        log_probs = self.evaluation.log_probs
        # Signed powers of two scale without rounding, so the comparison needs no real tolerance.
        codes = torch.randperm(len(log_probs), generator=torch.Generator().manual_seed(0)) % 32
        factors = ((1 - 2 * (codes % 2)) * 2.0 ** (codes // 2)).to(log_probs)
        return all(
            torch.allclose(scaled, scale_rows(deltas, factors), rtol=0, atol=1e-30, equal_nan=True)
            for scaled, deltas in zip(self._backward(factors), self._deltas, strict=True)
        )


def _tap_layer(
    taps: list[_Tap], n_steps: int, any_basis: bool, layer: RuledLayer, args: tuple[Tensor, ...], output: Tensor
) -> Tensor:
    if not (args and output.requires_grad and output.dim() >= least_axes(layer) and len(output) == n_steps):
        return output
    if output._is_view():
        # An in-place change to a view would route the graph around the view's own node.
        output = output.clone()
    make_rules = partial(layer_rules, layer, args[0].detach(), any_basis)
    taps.append(_Tap([layer.weight, getattr(layer, "bias", None)], get_gradient_edge(output), make_rules))
    return output


def _tap_log_std(policy: Policy, graph: Graph, n_steps: int) -> list[_Tap]:
    """A tap on the Gaussian's scale, if the graph shows it to be a multiple of exp(log_std)."""
    log_std = getattr(policy, "log_std", None)
    holder = getattr(policy, "action_dist", None)
    if type(holder) is not DiagGaussianDistribution or log_std is None:
        return []
    scale = holder.distribution.scale
    if type(scale.grad_fn).__name__ != "MulBackward0" or scale.shape != (n_steps, *log_std.shape):
        return []
    exponential: Any = scale.grad_fn and scale.grad_fn.next_functions[1][0]
    if type(exponential).__name__ != "ExpBackward0" or graph.uses[exponential] != 1:
        return []
    if getattr(exponential.next_functions[0][0], "variable", None) is not log_std:
        return []

    def make_rules(deltas: Tensor, padder: EpisodePadder) -> dict[Tensor, Rule]:
        return {policy.log_std: VectorRule(deltas * scale.detach(), padder)}

    return [_Tap([log_std], get_gradient_edge(scale), make_rules)]
