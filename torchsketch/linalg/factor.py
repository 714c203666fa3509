"""The small dense least-squares problem, of any rank. It does not use ``torch.linalg.lstsq``, which on CUDA
assumes full rank and says nothing when that is false."""

import math

import torch
from torch import Tensor

from .common import require_finite

CUTOFF = 30  # machine epsilons of the largest singular value: smaller ones are noise


def rows_for(n_cols: int, eps: float, delta: float) -> tuple[int, int]:
    """The rows and sparsity of a sketch whose solution has a residual within ``1 + eps``.

    For a Gaussian, the squared residual grows by the ratio of chi-squares of n and of k - n + 1 degrees.
    Both are given Laurent and Massart's tails.
    """
    growth, tail = (1 + eps) ** 2 - 1, math.log(2 / delta)
    below = (n_cols + 2 * math.sqrt(n_cols * tail) + 2 * tail) / growth
    rows = n_cols + math.ceil((math.sqrt(tail) + math.sqrt(tail + below)) ** 2)
    return rows, max(8, math.ceil(2 / math.sqrt(growth)))


def norms(x: Tensor) -> Tensor:
    """Of the columns, without overflow."""
    largest = x.abs().amax(0).clamp(min=torch.finfo(x.dtype).tiny)
    return torch.linalg.vector_norm(x / largest, dim=0) * largest


class Factor:
    """Solves ``min |M x - c|^2 + ridge |x|^2``, and gives a matrix P for which ``M P`` is orthonormal."""

    def __init__(self, M: Tensor, c: Tensor, ridge: float) -> None:
        n = M.shape[1]
        stacked = M.new_empty(n + c.shape[1], max(len(M) + (n if ridge else 0), n)).T  # LAPACK's order
        stacked[: len(M), :n], stacked[: len(M), n:], stacked[len(M) :] = M, c, 0
        stacked[len(M) :].diagonal().fill_(math.sqrt(ridge))
        R = require_finite("A or b", torch.geqrf(stacked)[0][:n].triu())
        self.scales = norms(R[:, :n])[:, None]
        self.scales[self.scales == 0] = 1
        self.R, projected = R[:, :n] / self.scales.T, R[:, n:]
        inverse = torch.linalg.solve_triangular(self.R, torch.eye(n, dtype=M.dtype, device=M.device), upper=True)
        self.condition, noise = float(inverse.norm()), CUTOFF * torch.finfo(M.dtype).eps
        self.basis: Tensor | None = None  # stands in for the inverse of R where that is near singular
        self.null = M.new_empty(n, 0)
        if not self.condition * math.sqrt(n) * noise < 1:
            U, sizes, Vh = torch.linalg.svd(self.R)
            kept = sizes > noise * sizes[0]
            self.basis, self.null = Vh[kept].mH / sizes[kept], Vh[~kept].mH / self.scales
            projected = U[:, kept].mH @ projected
            self.condition = float(self.basis.norm())
        self.solution = self.apply(projected)

    @property
    def rank(self) -> int:
        return len(self.R) - self.null.shape[1]

    def apply(self, y: Tensor) -> Tensor:
        x = torch.linalg.solve_triangular(self.R, y, upper=True) if self.basis is None else self.basis @ y
        return x / self.scales

    def adjoint(self, g: Tensor) -> Tensor:
        g = g / self.scales
        return torch.linalg.solve_triangular(self.R.mH, g, upper=False) if self.basis is None else self.basis.mH @ g

    def shortest(self, x: Tensor) -> Tensor:
        """The solution of least norm among those that fit alike."""
        if not self.null.shape[1]:
            return x
        null = torch.linalg.qr(self.null).Q
        return x - null @ (null.mH @ x)
