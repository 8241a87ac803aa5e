"""Per-episode gradients of one parameter, from its layer's inputs and output gradients.

``deltas`` holds, in row t, the gradient of step t's log-probability at the layer's output. With
``size`` entries in the parameter, a rule is a linear map and its adjoint:

    accumulate   weights (steps,)    ->  out (K, size)    sum over t in k of weight_t score_t
    project      upstream (K, size)  ->  (steps,)         <score_t, upstream row k>

No rule forms a weight matrix's score for a single step.
"""

import math
from collections.abc import Sequence
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv1d_weight, conv2d_weight, conv3d_weight

# Measured on a CPU. They choose between two exact ways, so they affect only the speed.
_LEAST_SPARED = 2**18
_QR_TERMS_PER_ENTRY = 100


class Rule(Protocol):
    size: int

    def accumulate(self, weights: Tensor, out: Tensor) -> None: ...

    def project(self, upstream: Tensor) -> Tensor: ...


def scale_rows(tensor: Tensor, factors: Tensor) -> Tensor:
    return tensor * factors.view(-1, *[1] * (tensor.dim() - 1))


def _row_sums(tensor: Tensor) -> Tensor:
    return tensor.flatten(1).sum(1)


class VectorRule:
    """A bias or ``log_std``: its scores, (steps, size), are no larger than the activations."""

    def __init__(self, scores: Tensor, lengths: Sequence[int]) -> None:
        self.scores, self.lengths, self.size = scores, lengths, scores.shape[1]

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        pieces = zip(self.scores.T.split(self.lengths, 1), weights.split(self.lengths), out, strict=True)
        for scores, episode_weights, row in pieces:
            torch.mv(scores, episode_weights, out=row)

    def project(self, upstream: Tensor) -> Tensor:
        return torch.cat(list(map(torch.mv, self.scores.split(self.lengths), upstream)))


class LinearRule:
    """The weight of ``nn.Linear``. Axes between the first and the last count as further rows."""

    def __init__(self, inputs: Tensor, deltas: Tensor, lengths: Sequence[int], any_basis: bool) -> None:
        # Only the narrower side is ever copied: scaled on the way there, multiplied on the way back.
        self.transposed = inputs.shape[-1] < deltas.shape[-1]
        self.narrow, wide = (inputs, deltas) if self.transposed else (deltas, inputs)
        wide = wide.flatten(0, -2)
        if any_basis and _is_worth_shrinking(wide, len(lengths) * self.narrow.shape[-1]):
            # The same rows, in an orthonormal basis of their own span.
            wide = torch.linalg.qr(wide.T, mode="r").R.T
        widths = (self.narrow.shape[-1], wide.shape[-1])
        self.shape, self.size = widths[::-1] if self.transposed else widths, math.prod(widths)
        self.row_counts = [length * deltas.shape[1:-1].numel() for length in lengths]
        self.wide = wide.split(self.row_counts)

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        weighted = scale_rows(self.narrow, weights).flatten(0, -2).T.split(self.row_counts, 1)
        for narrow, wide, block in zip(weighted, self.wide, self._blocks(out), strict=True):
            torch.mm(narrow, wide, out=block)

    def project(self, upstream: Tensor) -> Tensor:
        products = self.narrow.new_empty(self.narrow.shape)
        pieces = products.flatten(0, -2).split(self.row_counts)
        for wide, block, piece in zip(self.wide, self._blocks(upstream).mT, pieces, strict=True):
            torch.mm(wide, block, out=piece)
        return _row_sums(products.mul_(self.narrow))

    def _blocks(self, rows: Tensor) -> Tensor:
        """(K, size) as (K, narrow, wide)."""
        blocks = rows.unflatten(1, self.shape)
        return blocks.mT if self.transposed else blocks


def _is_worth_shrinking(rows: Tensor, entries_per_column: int) -> bool:
    """Whether a QR decomposition costs less than the entries that it spares the K by D matrix."""
    n_rows, width = rows.shape
    spared = entries_per_column * (width - n_rows)
    has_fast_qr = rows.is_cpu and rows.dtype in (torch.float32, torch.float64)
    return has_fast_qr and spared > max(_LEAST_SPARED, width * n_rows**2 / _QR_TERMS_PER_ENTRY)


_CONVOLUTIONS: dict[type, tuple[Any, Any]] = {
    nn.Conv1d: (functional.conv1d, conv1d_weight),
    nn.Conv2d: (functional.conv2d, conv2d_weight),
    nn.Conv3d: (functional.conv3d, conv3d_weight),
}


class ConvolutionRule:
    """The kernel of a convolution in one, two or three dimensions."""

    def __init__(self, layer: Any, inputs: Tensor, deltas: Tensor, lengths: Sequence[int]) -> None:
        padding = layer.padding
        if isinstance(padding, str) or layer.padding_mode != "zeros":
            mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
            inputs, padding = functional.pad(inputs, layer._reversed_padding_repeated_twice, mode), 0
        self.convolve, self.kernel_gradient = _CONVOLUTIONS[type(layer)]
        self.geometry = (layer.stride, padding, layer.dilation, layer.groups)
        self.shape, self.size = layer.weight.shape, layer.weight.numel()
        self.inputs, self.deltas, self.lengths = inputs.split(lengths), deltas, lengths

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        weighted = scale_rows(self.deltas, weights).split(self.lengths)
        for inputs, deltas, row in zip(self.inputs, weighted, out, strict=True):
            row.copy_(self.kernel_gradient(inputs, self.shape, deltas, *self.geometry).flatten())

    def project(self, upstream: Tensor) -> Tensor:
        outputs = [
            self.convolve(inputs, row.view(self.shape), None, *self.geometry)
            for inputs, row in zip(self.inputs, upstream, strict=True)
        ]
        return _row_sums(torch.cat(outputs).mul_(self.deltas))


LAYERS_WITH_RULES = frozenset({nn.Linear, *_CONVOLUTIONS})


def layer_rules(
    layer: Any, inputs: Tensor, any_basis: bool, deltas: Tensor, lengths: Sequence[int]
) -> dict[Tensor, Rule]:
    """The rules for a layer's weight and bias. ``Scores`` explains ``any_basis``."""
    rules: dict[Tensor, Rule]
    if isinstance(layer, nn.Linear):
        rules = {layer.weight: LinearRule(inputs, deltas, lengths, any_basis)}
        by_unit = deltas.movedim(-1, 1)
    else:
        rules = {layer.weight: ConvolutionRule(layer, inputs, deltas, lengths)}
        by_unit = deltas
    if layer.bias is not None:
        scores = by_unit if by_unit.dim() == 2 else by_unit.flatten(2).sum(2)
        rules[layer.bias] = VectorRule(scores, lengths)
    return rules
