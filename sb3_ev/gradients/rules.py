"""Per-episode gradients of one parameter, from its layer's inputs and output gradients.

``deltas`` holds, in row t, the gradient of step t's log-probability at the layer's output. With
``size`` entries in the parameter, a rule is a linear map and its adjoint:

    accumulate   weights (steps,)    ->  out (K, size)    sum over t in k of weight_t score_t
    project      upstream (K, size)  ->  (steps,)         <score_t, upstream row k>
    squared_norms                    ->  (steps,)         <score_t, score_t>

No rule forms a linear layer's score for a single step.
"""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any, Protocol

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.nn.grad import conv1d_weight, conv2d_weight, conv3d_weight

from sb3_ev.gradients.padding import EpisodePadder

# Measured on a CPU. They choose between two exact ways, so they affect only the speed.
_LEAST_SPARED = 2**18
_QR_TERMS_PER_ENTRY = 100
_MOST_COPIED = 2**17
#: A kernel's scores are formed for as many steps at once as have this many entries.
_SCORE_ENTRIES = 2**21


class Rule(Protocol):
    size: int

    def accumulate(self, weights: Tensor, out: Tensor) -> None: ...

    def project(self, upstream: Tensor) -> Tensor: ...

    def squared_norms(self) -> Tensor: ...


def scale_rows(tensor: Tensor, factors: Tensor) -> Tensor:
    return tensor * factors.view(-1, *[1] * (tensor.dim() - 1))


def _row_sums(tensor: Tensor) -> Tensor:
    return tensor.flatten(1).sum(1)


def _squared_norms(rows: Tensor) -> Tensor:
    return torch.linalg.vector_norm(rows, dim=1).square_()


class VectorRule:
    """A bias, a gain or ``log_std``: its scores, (steps, size), are no larger than the activations."""

    def __init__(self, scores: Tensor, padder: EpisodePadder) -> None:
        self.scores = scores
        self.padder = padder
        self.size = scores.shape[1]

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        lengths = self.padder.lengths
        if self.padder.is_worth_padding(8 * self.size):
            torch.sum(self.padder.pad(scale_rows(self.scores, weights)), 1, out=out)
            return
        for scores, episode_weights, row in zip(
            self.scores.T.split(lengths, 1), weights.split(lengths), out, strict=True
        ):
            torch.mv(scores, episode_weights, out=row)

    def project(self, upstream: Tensor) -> Tensor:
        if len(upstream) > 3:
            return upstream.index_select(0, self.padder.owners).mul_(self.scores).sum(1)
        return torch.cat(list(map(torch.mv, self.scores.split(self.padder.lengths), upstream)))

    def squared_norms(self) -> Tensor:
        return _squared_norms(self.scores)


class LinearRule:
    """The weight of ``nn.Linear``. Axes between the first and the last count as further rows."""

    def __init__(self, inputs: Tensor, deltas: Tensor, padder: EpisodePadder, any_basis: bool) -> None:
        # Only the narrower side is ever copied: scaled on the way there, multiplied on the way back.
        self.transposed = inputs.shape[-1] < deltas.shape[-1]
        self.narrow, self.wide = (inputs, deltas) if self.transposed else (deltas, inputs)
        self.padder = padder
        wide = self.wide.flatten(0, -2)
        self._shrinks = any_basis and _is_worth_shrinking(wide, len(padder.lengths) * self.narrow.shape[-1])
        widths = (self.narrow.shape[-1], len(wide) if self._shrinks else wide.shape[-1])
        self.shape = widths[::-1] if self.transposed else widths
        self.size = math.prod(widths)
        self._pads = inputs.dim() == 2 and padder.is_worth_padding(self.size + 8 * sum(widths))

    @cached_property
    def _row_counts(self) -> list[int]:
        n_rows = self.narrow.shape[1:-1].numel()
        return [length * n_rows for length in self.padder.lengths]

    @cached_property
    def _wide_by_episode(self) -> Any:
        wide = self.wide.flatten(0, -2)
        if self._shrinks:
            # The same rows, in an orthonormal basis of their own span.
            wide = torch.linalg.qr(wide.T, mode="r").R.T
        return self.padder.pad(wide) if self._pads else wide.split(self._row_counts)

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        weighted = scale_rows(self.narrow, weights).flatten(0, -2)
        if self._pads:
            sides = self.padder.pad(weighted), self._wide_by_episode
            left, right = sides[::-1] if self.transposed else sides
            out.copy_(torch.bmm(left.mT, right).flatten(1))
            return
        pieces = zip(weighted.T.split(self._row_counts, 1), self._wide_by_episode, self._blocks(out), strict=True)
        for narrow, wide, block in pieces:
            torch.mm(narrow, wide, out=block)

    def project(self, upstream: Tensor) -> Tensor:
        if self._pads:
            products = self.padder.unpad(torch.bmm(self._wide_by_episode, self._blocks(upstream).mT))
            return _row_sums(products.mul_(self.narrow))
        products = self.narrow.new_empty(self.narrow.shape)
        pieces = products.flatten(0, -2).split(self._row_counts)
        for wide, block, piece in zip(self._wide_by_episode, self._blocks(upstream).mT, pieces, strict=True):
            torch.mm(wide, block, out=piece)
        return _row_sums(products.mul_(self.narrow))

    def squared_norms(self) -> Tensor:
        if self.narrow.dim() == 2:
            return _squared_norms(self.narrow).mul_(_squared_norms(self.wide))
        narrow = self.narrow.flatten(1, -2)
        wide = self.wide.flatten(1, -2)
        return _row_sums((narrow @ narrow.mT).mul_(wide @ wide.mT))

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


Convolution = nn.Conv1d | nn.Conv2d | nn.Conv3d
Layer = nn.Linear | Convolution
_CONVOLUTIONS: dict[type, tuple[Callable[..., Tensor], Callable[..., Tensor]]] = {
    nn.Conv1d: (functional.conv1d, conv1d_weight),
    nn.Conv2d: (functional.conv2d, conv2d_weight),
    nn.Conv3d: (functional.conv3d, conv3d_weight),
}


class ConvolutionRule:
    """The kernel of a convolution in one, two or three dimensions."""

    def __init__(self, layer: Convolution, inputs: Tensor, deltas: Tensor, padder: EpisodePadder) -> None:
        padding: str | int | tuple[int, ...] = layer.padding
        if isinstance(padding, str) or layer.padding_mode != "zeros":
            mode = "constant" if layer.padding_mode == "zeros" else layer.padding_mode
            inputs = functional.pad(inputs, layer._reversed_padding_repeated_twice, mode)
            padding = 0
        self.convolve, self.kernel_gradient = _CONVOLUTIONS[type(layer)]
        self.geometry = (layer.stride, padding, layer.dilation, layer.groups)
        self.shape = layer.weight.shape
        self.size = layer.weight.numel()
        self.inputs = inputs
        self.deltas = deltas
        self.lengths = padder.lengths

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        weighted = scale_rows(self.deltas, weights).split(self.lengths)
        for inputs, deltas, row in zip(self.inputs.split(self.lengths), weighted, out, strict=True):
            row.copy_(self.kernel_gradient(inputs, self.shape, deltas, *self.geometry).flatten())

    def project(self, upstream: Tensor) -> Tensor:
        outputs = [
            self.convolve(inputs, row.view(self.shape), None, *self.geometry)
            for inputs, row in zip(self.inputs.split(self.lengths), upstream, strict=True)
        ]
        return _row_sums(torch.cat(outputs).mul_(self.deltas))

    def squared_norms(self) -> Tensor:
        n_steps = max(1, _SCORE_ENTRIES // self.size)
        return torch.cat(list(map(self._squared_norms, self.inputs.split(n_steps), self.deltas.split(n_steps))))

    def _squared_norms(self, inputs: Tensor, deltas: Tensor) -> Tensor:
        """With each step as a group of channels of its own, one convolution gives every step's score."""
        *geometry, groups = self.geometry
        shape = (len(inputs) * self.shape[0], *self.shape[1:])
        sides = inputs.flatten(0, 1)[None], shape, deltas.flatten(0, 1)[None]
        return _squared_norms(self.kernel_gradient(*sides, *geometry, groups * len(inputs)).reshape(len(inputs), -1))


class EmbeddingRule:
    """The table of ``nn.Embedding``. A step's score is its deltas, in the rows that it looked up."""

    def __init__(self, layer: nn.Embedding, indices: Tensor, deltas: Tensor, padder: EpisodePadder) -> None:
        self.indices = indices.reshape(len(indices), -1).long()
        self.deltas = deltas.reshape(*self.indices.shape, -1)
        if layer.padding_idx is not None:
            self.deltas = self.deltas * (self.indices != layer.padding_idx)[..., None]
        self.size = layer.weight.numel()
        # The rows that each step reaches, in the K tables laid end to end.
        self.rows = (self.indices + layer.num_embeddings * padder.owners[:, None]).flatten()

    def accumulate(self, weights: Tensor, out: Tensor) -> None:
        tables = out.new_zeros(out.numel() // self.deltas.shape[-1], self.deltas.shape[-1])
        out.copy_(tables.index_add_(0, self.rows, scale_rows(self.deltas, weights).flatten(0, 1)).view(out.shape))

    def project(self, upstream: Tensor) -> Tensor:
        return _row_sums(upstream.reshape(-1, self.deltas.shape[-1])[self.rows].view(self.deltas.shape) * self.deltas)

    def squared_norms(self) -> Tensor:
        share_a_row = self.indices[:, :, None] == self.indices[:, None]
        return _row_sums((self.deltas @ self.deltas.mT) * share_a_row)


#: Those whose weight multiplies their inputs, and which so have Kronecker factors too.
PRODUCT_LAYERS = frozenset({nn.Linear, *_CONVOLUTIONS})
RuledLayer = Layer | nn.LayerNorm | nn.Embedding


def has_rules(layer: nn.Module) -> bool:
    if type(layer) is nn.Embedding:
        return layer.max_norm is None and not layer.scale_grad_by_freq
    return type(layer) in PRODUCT_LAYERS or (type(layer) is nn.LayerNorm and layer.elementwise_affine)


def least_axes(layer: RuledLayer) -> int:
    """Of a layer's output, if its first axis counts the steps."""
    if isinstance(layer, nn.Linear | nn.Embedding):
        return 2
    return layer.weight.dim() + isinstance(layer, nn.LayerNorm)


def _layer_norm_rules(layer: nn.LayerNorm, inputs: Tensor, deltas: Tensor, padder: EpisodePadder) -> dict[Tensor, Rule]:
    normalized = functional.layer_norm(inputs, layer.normalized_shape, eps=layer.eps)
    terms: dict[Tensor, Tensor] = {layer.weight: deltas * normalized, layer.bias: deltas}
    return {
        parameter: VectorRule(term.reshape(len(term), -1, parameter.numel()).sum(1), padder)
        for parameter, term in terms.items()
        if parameter is not None
    }


def layer_rules(
    layer: RuledLayer, inputs: Tensor, any_basis: bool, deltas: Tensor, padder: EpisodePadder
) -> dict[Tensor, Rule]:
    """The rules for a layer's weight and bias. ``Scores`` explains ``any_basis``, with which one may serve both."""
    rules: dict[Tensor, Rule]
    if isinstance(layer, nn.Embedding):
        return {layer.weight: EmbeddingRule(layer, inputs, deltas, padder)}
    if isinstance(layer, nn.LayerNorm):
        return _layer_norm_rules(layer, inputs, deltas, padder)
    if isinstance(layer, nn.Linear):
        both_learn = layer.bias is not None and layer.bias.requires_grad and layer.weight.requires_grad
        if any_basis and both_learn and inputs.numel() <= _MOST_COPIED:
            # A bias is the weight of an input that is always one. In a small batch, fewer rules are what saves time.
            return {layer.weight: LinearRule(functional.pad(inputs, (0, 1), value=1), deltas, padder, any_basis)}
        rules = {layer.weight: LinearRule(inputs, deltas, padder, any_basis)}
        by_unit = deltas.movedim(-1, 1)
    else:
        rules = {layer.weight: ConvolutionRule(layer, inputs, deltas, padder)}
        by_unit = deltas
    if layer.bias is not None:
        scores = by_unit if by_unit.dim() == 2 else by_unit.flatten(2).sum(2)
        rules[layer.bias] = VectorRule(scores, padder)
    return rules
