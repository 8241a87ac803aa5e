"""Adam's steps in the units of a layer's inputs and outputs.

Adam moves every weight by about its rate. That would wreck the weights of an input in the thousands, and never move
an action that is. So it steps the weights that the layer would have on standardized inputs and outputs.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from sb3_ev.optim import optimizers
from sb3_ev.policies.input_units import InputUnits
from sb3_ev.policies.kinds import Policy


class Scaling(NamedTuple):
    """A layer computes ``outputs * (W @ (inputs * (x - mean)) + b)``, where W and b are what Adam is to see."""

    weight: Tensor
    bias: Tensor | None
    mean: Tensor
    inputs: Tensor
    outputs: Tensor


def layer_scalings(
    policy: Policy, input_units: InputUnits, input_std: float, units: np.ndarray | None
) -> list[Scaling]:
    """Those of the first layers that were standardized, and of a Gaussian's last layer if its actions have units."""
    scalings = []
    for layer, scaled_for in input_units.scaled_layers(policy):
        if isinstance(layer, nn.Linear) and layer.in_features == scaled_for.shape[1]:
            mean, inverse_units = scaled_for.to(layer.weight)
            ones = layer.weight.new_ones(layer.out_features)
            scalings.append(Scaling(layer.weight, layer.bias, mean, input_std * inverse_units, ones))
    head = getattr(policy, "action_net", None)
    if units is not None and isinstance(head, nn.Linear):
        ones = head.weight.new_ones(head.in_features)
        scalings.append(Scaling(head.weight, head.bias, 0 * ones, ones, torch.as_tensor(units).to(ones)))
    return scalings


def step_in_units(optimizer: torch.optim.Optimizer, scalings: Sequence[Scaling]) -> None:
    """Any optimizer but Adam takes its own step. The gradients are as they were afterwards."""
    owned = set(optimizers.owned(optimizer)) if type(optimizer) is torch.optim.Adam else set()
    scalings = [each for each in scalings if each.weight in owned and each.weight.grad is not None]
    parameters = {p for each in scalings for p in each[:2] if p is not None and p.grad is not None}
    before = {parameter: parameter.detach().clone() for parameter in parameters}
    gradients = {parameter: parameter.grad for parameter in parameters}
    for weight, bias, mean, inputs, outputs in scalings:
        assert weight.grad is not None
        if bias is not None and bias.grad is not None:
            weight.grad = torch.addr(weight.grad, bias.grad, mean, alpha=-1)
            bias.grad = bias.grad * outputs
        weight.grad = weight.grad * outputs[:, None] * inputs
    optimizers.step(optimizer)
    with torch.no_grad():
        for weight, bias, mean, inputs, outputs in scalings:
            change = (weight - before[weight]) * outputs[:, None] * inputs
            weight.copy_(before[weight] + change)
            if bias is not None and bias in before:
                bias.copy_(before[bias] + (bias - before[bias]) * outputs - change @ mean)
    for parameter, gradient in gradients.items():
        parameter.grad = gradient
