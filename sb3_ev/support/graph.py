"""What an autograd graph says about the parameters behind a tensor."""

from collections import Counter

import torch
from torch import Tensor
from torch.autograd.graph import Node


class Graph:
    """The nodes that a tensor depends on, and how many times each one is used."""

    def __init__(self, output: Tensor) -> None:
        self.uses: Counter[Node] = Counter()
        pending: list[Node | None] = [output.grad_fn]
        while pending:
            node = pending.pop()
            if node is None:
                continue
            self.uses[node] += 1
            if self.uses[node] == 1:
                pending.extend(source for source, _ in node.next_functions)
        self.parameter_uses = {node.variable: count for node, count in self.uses.items() if hasattr(node, "variable")}

    def has_python_function(self) -> bool:
        return any(isinstance(node, torch.autograd.function.BackwardCFunction) for node in self.uses)
