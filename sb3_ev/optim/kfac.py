"""K-FAC, the Kronecker-factored approximate curvature of Martens and Grosse (2015).

The curvature is the mean of J_t^T J_t over a batch, where J_t is the gradient of a network's output at step t. For
log-probabilities that is the Fisher matrix, and for values the Gauss-Newton matrix. For a linear or convolution layer
with inputs X (n, inputs), taken about their mean, and output gradients Delta (n, outputs):

    A = X^T X / n      S = Delta^T Delta / n      direction = (S + damping)^-1  gradient  (A + damping)^-1

The gradient and the direction are (outputs, inputs). Any other parameter gets a diagonal.
"""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import cast

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional

from sb3_ev.gradients.hooks import without_hooks
from sb3_ev.gradients.rules import PRODUCT_LAYERS, Convolution, Layer
from sb3_ev.optim.factors import Factor, fixed_sample

Gradients = dict[Tensor, Tensor]

# A layer's factors come from at most this many rows, and this many entries.
_MOST_ROWS = 4096
_MOST_ENTRIES = 2**23
_N_PROBES = 4
#: An input that varies by less than the root of this, relative to its mean, is constant but for rounding.
_CONSTANT = 1e-10
_TINY = 1e-30


@dataclass(frozen=True)
class Damping:
    """What is added to each factor, as a share of its own diagonal.

    :ivar hidden: added to the outputs' factor of each earlier layer, as a share of the last layer's. Without it
        those layers would take huge steps while the last one is near zero.
    :ivar range_floor: an observation's variance counts as at least the square of this share of its range
    :ivar least: the least that the last layer's factor counts as
    :ivar units: of the last layer's outputs, if they have any. Its factor is measured in these.
    :ivar state_share: multiplies the part of a direction that depends on a layer's inputs
    """

    inputs: float
    outputs: float
    hidden: float
    range_floor: float = 0.0
    least: float = _TINY
    units: Tensor | None = None
    state_share: float = 1.0


@dataclass(frozen=True)
class _Call:
    layer: Layer
    inputs: Tensor
    edge: GradientEdge


class KFAC:
    """Gathers the curvature over ``n_steps`` steps, pass by pass, then solves with it.

    :param known: parameters whose curvature is known to be this number times the identity
    """

    def __init__(
        self,
        network: nn.Module,
        parameters: Sequence[Tensor],
        n_steps: int,
        known: dict[Tensor, float] | None = None,
    ) -> None:
        self.parameters = parameters
        self.n_steps = n_steps
        self.known = known or {}
        trained = set(parameters)
        layers = [cast(Layer, layer) for layer in network.modules() if type(layer) in PRODUCT_LAYERS]
        self._layers = [
            cast(Layer, layer) for layer in layers if layer.weight in trained and getattr(layer, "groups", 1) == 1
        ]
        self._calls: list[_Call] = []
        #: Each layer's sampled inputs and output gradients, in the order in which the layers run.
        self._rows: dict[Layer, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        self._first_layers: set[nn.Module] = set()
        self._ranges: dict[nn.Module, Tensor] = {}
        self._probes: dict[Tensor, Tensor] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Run a forward pass inside this, then give its outputs to ``add``."""
        hooks = [layer.register_forward_hook(self._note_call, prepend=True) for layer in self._layers]
        try:
            yield
        finally:
            for hook in hooks:
                hook.remove()

    def _note_call(self, layer: Layer, args: tuple[Tensor, ...], output: Tensor) -> Tensor:
        if args and output.requires_grad and (isinstance(layer, nn.Linear) or output.dim() == layer.weight.dim()):
            # An in-place change to a view would route the graph around the view's own node.
            output = output.clone() if output._is_view() else output
            self._calls.append(_Call(layer, args[0].detach(), get_gradient_edge(output)))
            if not args[0].requires_grad:
                self._first_layers.add(layer)
        return output

    def add(self, outputs: Tensor) -> None:
        calls = self._calls
        self._calls = []
        if calls:
            edges = [call.edge for call in calls]
            ones = torch.ones_like(outputs)
            all_deltas = torch.autograd.grad(outputs, edges, ones, retain_graph=True, allow_unused=True)
            for call, deltas in zip(calls, all_deltas, strict=True):
                if deltas is not None:
                    self._rows[call.layer].append(_sample_rows(call, deltas, len(outputs) / self.n_steps))
        factored = {parameter for layer in self._rows for parameter in (layer.weight, layer.bias)}
        others = [p for p in self.parameters if p not in factored and p not in self.known]
        if others:
            self._probe(outputs, others)

    def _probe(self, outputs: Tensor, parameters: list[Tensor]) -> None:
        """With random signs s, the square of the sum of s_t J_t has the sum of the squares as its mean."""
        for index in range(_N_PROBES):
            signs = torch.randint_like(outputs, 2) * 2 - 1
            with without_hooks(parameters):
                parts = torch.autograd.grad(outputs, parameters, signs, retain_graph=True, allow_unused=True)
            for parameter, part in zip(parameters, parts, strict=True):
                if part is not None:
                    if parameter not in self._probes:
                        self._probes[parameter] = parameter.new_zeros(_N_PROBES, parameter.numel())
                    self._probes[parameter][index] += part.to_dense().flatten() / self.n_steps**0.5

    @cached_property
    def factors(self) -> dict[Layer, tuple[Tensor, Factor, Factor]]:
        """By layer: its inputs' mean, their factor about that mean, and its output gradients' factor."""
        factors = {}
        for layer in list(self._rows):
            parts = self._rows.pop(layer)
            inputs, deltas = parts[0] if len(parts) == 1 else map(torch.cat, zip(*parts, strict=True))
            mean = inputs.mean(0) if layer.bias in set(self.parameters) else inputs.new_zeros(inputs.shape[1])
            if layer in self._first_layers:
                self._ranges[layer] = inputs.amax(0) - inputs.amin(0)
            factors[layer] = mean, Factor(inputs - mean, 1 / len(inputs)), Factor(deltas, 1 / self.n_steps)
        return factors

    def inverse(self, damping: Damping) -> Callable[[Gradients], Gradients]:
        """The map from a gradient to the damped curvature's inverse times it."""
        last = next(reversed(self.factors), None)
        squares = torch.ones(())
        last_size = 1.0
        if last is not None:
            diagonal = self.factors[last][2].diagonal
            if damping.units is not None and damping.units.shape == diagonal.shape:
                squares = damping.units.square().to(diagonal)
            last_size = max((diagonal * squares).mean().item(), damping.least)
        floor = max(damping.hidden * last_size, _TINY)
        solvers = [
            self._layer_inverse(
                layer,
                damping,
                damping.outputs * (last_size / squares.to(outputs.diagonal))
                if layer is last
                else damping.outputs * outputs.diagonal.mean() + floor,
            )
            for layer, (_, _, outputs) in self.factors.items()
        ]

        def solve(gradients: Gradients) -> Gradients:
            direction = {p: gradients[p] / size for p, size in self.known.items() if p in gradients}
            for parameter, probes in self._probes.items():
                if parameter in gradients:
                    direction[parameter] = _solve_diagonal(probes, gradients[parameter], floor)
            for solver in solvers:
                direction |= solver(gradients)
            return direction

        return solve

    def _layer_inverse(
        self, layer: Layer, damping: Damping, output_damping: Tensor
    ) -> Callable[[Gradients], Gradients]:
        mean, inputs, outputs = self.factors[layer]
        variances = inputs.diagonal
        varying = variances > _CONSTANT * mean.square() + _TINY
        if layer in self._first_layers and varying.any():
            # Each observation is damped by its own variance, so that its unit makes no difference.
            sizes = variances.maximum((damping.range_floor * self._ranges[layer]).square())
            sizes = sizes.where(varying, 1 + mean.square())
        else:
            sizes = variances.mean() + 1e-5
        solve_inputs = inputs.inverse(damping.inputs * sizes)
        solve_outputs = outputs.inverse(output_damping)

        def solve(gradients: Gradients) -> Gradients:
            if layer.weight not in gradients:
                return {}
            weight = gradients[layer.weight].flatten(1)
            bias = gradients[layer.bias] if layer.bias in gradients else weight.new_zeros(len(weight))
            # About the inputs' mean, the bias has no curvature in common with the weights.
            centred = solve_inputs((torch.addr(weight, bias, mean, alpha=-1) * varying).T).T * damping.state_share
            both = solve_outputs(torch.cat([centred, bias[:, None] / (1 + damping.inputs)], 1))
            direction = {layer.weight: both[:, :-1].reshape(layer.weight.shape)}
            if layer.bias in gradients:
                direction[layer.bias] = both[:, -1] - both[:, :-1] @ mean
            return direction

        return solve


def _solve_diagonal(probes: Tensor, gradient: Tensor, floor: float) -> Tensor:
    squares = probes.square().mean(0)
    # A few probes are noisy, so each entry is pulled halfway to the mean.
    direction = gradient.flatten() / ((squares + squares.mean()) / 2 + floor)
    # A diagonal misses how the entries act together, and would crowd the layers out of the step.
    expected = direction @ gradient.flatten()
    found = (probes @ direction).square().mean()
    return (direction * (expected / found) if found > expected else direction).view(gradient.shape)


def _sample_rows(call: _Call, deltas: Tensor, share: float) -> tuple[Tensor, Tensor]:
    """A pass's share of a layer's rows. The output gradients are scaled to stand for those that are left out."""
    layer = call.layer
    inputs = call.inputs
    if not isinstance(layer, nn.Linear):
        inputs = _patches(layer, inputs)
        deltas = deltas.movedim(1, -1)
    places = deltas.shape[:-1]
    width = layer.weight[0].numel()
    n_kept = math.ceil(share * min(_MOST_ROWS, _MOST_ENTRIES // max(width, deltas.shape[-1])))
    if places.numel() > n_kept:
        kept = torch.unravel_index(fixed_sample(places.numel(), n_kept), places)
        inputs = inputs[kept]
        deltas = deltas[kept] * (places.numel() / n_kept) ** 0.5
    return inputs.reshape(-1, width), deltas.reshape(-1, deltas.shape[-1])


def _patches(layer: Convolution, inputs: Tensor) -> Tensor:
    """A view of what the kernel sees: (step, place..., channel, kernel...)."""
    padding = layer._reversed_padding_repeated_twice
    if any(padding):
        inputs = functional.pad(inputs, padding, "constant" if layer.padding_mode == "zeros" else layer.padding_mode)
    for axis, (size, stride, dilation) in enumerate(zip(layer.kernel_size, layer.stride, layer.dilation, strict=True)):
        inputs = inputs.unfold(2 + axis, dilation * (size - 1) + 1, stride)[..., ::dilation]
    return inputs.movedim(1, 1 + len(layer.kernel_size))
