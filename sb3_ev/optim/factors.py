"""One side of a layer's Kronecker-factored curvature: the second moments of some rows, and their damped inverse."""

from collections.abc import Callable

import torch
from torch import Tensor

#: A wider factor is solved through at most this many of its rows, at a cost linear in its width.
WIDEST = 640
_MOST_ROWS = 512


class Factor:
    """``rows.T @ rows`` times ``scale``."""

    def __init__(self, rows: Tensor, scale: float) -> None:
        self.matrix = (rows.T @ rows).mul_(scale) if rows.shape[1] <= WIDEST else None
        self.rows = rows if self.matrix is None else rows.new_empty(0)
        self.scale = scale
        self.diagonal = rows.square().sum(0).mul_(scale) if self.matrix is None else self.matrix.diagonal()

    def inverse(self, damping: Tensor) -> Callable[[Tensor], Tensor]:
        """The map from B to (factor + diag(damping))^-1 B."""
        if self.matrix is not None:
            # Scaled to a unit diagonal, so that the rows' units cannot upset the decomposition.
            units = (self.diagonal + damping).rsqrt()[:, None]
            root = cholesky((self.matrix * units * units.T).fill_diagonal_(1))
            return lambda right: units * torch.cholesky_solve(units * right, root)
        rows = self.rows
        if len(rows) > _MOST_ROWS:
            # The rows that are left out count with their diagonal alone.
            rows = rows[fixed_sample(len(rows), _MOST_ROWS)]
            damping = damping + (self.diagonal - rows.square().sum(0) * self.scale).clamp(min=0)
        units = damping.expand(rows.shape[1]).rsqrt()[:, None]
        rows = rows * (units.T * self.scale**0.5)
        gram = rows @ rows.T
        gram.diagonal().add_(1)
        root = cholesky(gram)

        def by_woodbury(right: Tensor) -> Tensor:
            right = units * right
            return right.addmm_(rows.T, torch.cholesky_solve(rows @ right, root), alpha=-1).mul_(units)

        return by_woodbury


def cholesky(matrix: Tensor) -> Tensor:
    """If rounding has made the matrix indefinite, its diagonal stands in for it."""
    root, failure = torch.linalg.cholesky_ex(matrix)
    return matrix.diagonal().sqrt().diag() if failure else root


def fixed_sample(n_rows: int, n_kept: int) -> Tensor:
    """Some row numbers, with no period that a grid or an episode could share. The run's generator is left alone."""
    return torch.randperm(n_rows, generator=torch.Generator().manual_seed(0))[:n_kept]
