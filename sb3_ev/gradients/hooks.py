"""Users' hooks on parameters should see an update's gradient once, and none of the passes that lead to it."""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager

import torch
from torch import Tensor


@contextmanager
def without_hooks(parameters: Iterable[Tensor]) -> Iterator[None]:
    # Autograd holds the very dictionary, so it is emptied and not replaced.
    saved = [(each._backward_hooks, dict(each._backward_hooks)) for each in parameters if each._backward_hooks]
    for hooks, _ in saved:
        hooks.clear()
    try:
        yield
    finally:
        for hooks, functions in saved:
            hooks.update(functions)


class GradientSum:
    """A gradient that is taken in parts. Parameters that no part reaches are left out."""

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.parameters = parameters
        self._sums: dict[Tensor, Tensor] = {}

    def add(self, outputs: Tensor, slopes: Tensor | None = None, retain_graph: bool = False) -> None:
        with without_hooks(self.parameters):
            parts = torch.autograd.grad(outputs, self.parameters, slopes, retain_graph=retain_graph, allow_unused=True)
        for parameter, part in zip(self.parameters, parts, strict=True):
            if part is not None:
                earlier = self._sums.get(parameter)
                self._sums[parameter] = part.to_dense() if earlier is None else earlier + part

    def total(self) -> dict[Tensor, Tensor]:
        """The sums, as the parameters' hooks leave them."""
        for parameter in self._sums:
            for hook in list((parameter._backward_hooks or {}).values()):
                changed = hook(self._sums[parameter])
                if changed is not None:
                    self._sums[parameter] = changed
        return self._sums
