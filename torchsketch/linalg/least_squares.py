"""Least squares by sketch and solve, or to full precision by Epperly, Meier and Nakatsukasa's SPIR."""

import math
import warnings
from typing import NamedTuple

import torch
from torch import Tensor

from ..arguments import floating, integer, real
from ..sketches.base import Sketch
from .common import Operand, SketchChoice, build, matrices, require_finite
from .factor import CUTOFF, Factor, norms, rows_for

ROWS_PER_COLUMN = 12  # each iteration then divides the error by about sqrt(12)
DIRECT_WORK = 1 << 24  # rows times columns squared: a QR this small is over before an iteration gets going


class LstsqResult(NamedTuple):
    solution: Tensor
    iterations: int
    converged: bool
    rank: int
    sketch_rows: int  # 0 if the problem was solved directly


def _refine(
    A: Operand, ridge: float, factor: Factor, x: Tensor, b: Tensor, first_round: bool, most: int
) -> tuple[Tensor, int, bool]:
    """Conjugate gradients on the preconditioned normal equations, from a fresh residual. Each column has its own."""
    gradient, residual = A.gradient(x, b, ridge)
    r = direction = -factor.adjoint(gradient)
    y, squares = torch.zeros_like(r), r.abs().square().sum(0)
    # Rounding limits the first round to a multiple of the condition number, so it need go no further.
    slack = norms(residual) * (max(0.04 * factor.condition, 1) if first_round else 1)
    for iteration in range(most + 1):
        solution = x + factor.apply(y)
        active = squares.sqrt() > torch.finfo(x.dtype).eps * (norms(solution * factor.scales) + slack)
        if iteration == most or not active.any():
            break
        image = factor.adjoint(A.gradient(factor.apply(direction), 0, ridge)[0])
        step = torch.where(active, squares / (direction.conj() * image).sum(0).real, 0)
        y, r, previous = y + step * direction, r - step * image, squares
        squares = r.abs().square().sum(0)
        direction = r + torch.where(active, squares / previous, 0) * direction
    return solution, iteration, not active.any() and bool(solution.isfinite().all())


def _solve_wide(A: Tensor, b: Tensor, ridge: float) -> tuple[Tensor, int]:
    U, sizes, Vh = torch.linalg.svd(require_finite("A", A), full_matrices=False)
    kept = sizes > CUTOFF * torch.finfo(A.dtype).eps * sizes[:1]
    projected, sizes = U[:, kept].mH @ require_finite("b", b), sizes[kept, None]
    return Vh[kept].mH @ (projected / (sizes + ridge / sizes)), len(sizes)


def _sketched_factor(S: Sketch, A: Tensor, b: Tensor, ridge: float) -> Factor:
    SA, Sb = S._along(A.t(), 1).T, S._along(b, 0)  # by columns, as LAPACK wants it
    factor = Factor(SA, Sb, ridge)
    # A weak sketch can lose a direction that A has. Rows for what A does there put it back.
    image = A @ factor.null
    lost = norms(image) > 10 * CUTOFF * torch.finfo(A.dtype).eps * math.sqrt(A.shape[1]) if image.numel() else None
    if lost is None or not lost.any():
        return factor
    Q = torch.linalg.qr(image[:, lost]).Q
    return Factor(torch.cat([SA, Operand(A).adjoint_times(Q).mH]), torch.cat([Sb, Q.mH @ b]), ridge)


@torch.no_grad()
def lstsq(
    A: Tensor,
    b: Tensor,
    *,
    eps: float | None = None,
    delta: float = 0.01,
    ridge: float = 0.0,
    seed: int | None = None,
    sketch: SketchChoice = None,
    max_iterations: int = 100,
) -> LstsqResult:
    """Minimise ``|A x - b|^2 + ridge |x|^2``, for a vector ``b`` or each column of a matrix.

    If A is rank deficient, the solution is the shortest. A problem too small or too wide to gain from a
    sketch is solved directly. The result has no gradient.

    Args:
        eps: Solve the sketched problem only, for a residual within ``1 + eps`` of the least except with
            chance ``delta``. ``None`` goes on to a backward-stable solution.
        max_iterations: For each of the two rounds. Reaching it warns, and sets ``converged=False``.

    >>> A, x = torch.randn(20_000, 50, dtype=torch.float64), torch.randn(50, dtype=torch.float64)
    >>> result = ts.linalg.lstsq(A, A @ x)
    >>> result.converged, torch.allclose(result.solution, x)
    (True, True)
    """
    b = floating("b", b).to_dense()
    A, B = matrices(A=A, b=b[:, None] if b.ndim == 1 else b)
    (m, n), ridge = A.shape, 0.0 if ridge == 0 else real("ridge", ridge)
    if len(B) != m:
        raise ValueError(f"A has shape {tuple(A.shape)}, so b needs {m} rows, got shape {tuple(b.shape)}")
    most, delta = integer("max_iterations", max_iterations), real("delta", delta, 0, 1)
    rows, sparsity = (max(ROWS_PER_COLUMN * n, 64), 8) if eps is None else rows_for(n, real("eps", eps), delta)
    if eps is None and (A.is_sparse or m >= 8 * n):
        rows = min(rows, max(m // 2, 4 * n))

    def result(x: Tensor, *report: int) -> LstsqResult:
        return LstsqResult(x.reshape(n, *b.shape[1:]), report[0], bool(report[1]), *report[2:])

    if m < n or 0 in (n, B.shape[1]):
        x, rank = _solve_wide(A.to_dense(), B, ridge)
        return result(x, 0, True, rank, 0)
    if not isinstance(sketch, Sketch) and (m < 2 * rows or (sketch is None and m * n * n < DIRECT_WORK)):
        factor = Factor(A.to_dense(), B, ridge)
        return result(factor.shortest(factor.solution), 0, True, factor.rank, 0)

    S = build(sketch, m, rows, seed, A.device, sparsity)
    unit = norms(B).clamp(min=torch.finfo(B.dtype).tiny)  # so that squares neither overflow nor vanish
    B = B / unit
    factor = _sketched_factor(S, A, B, ridge)
    x, iterations, converged = factor.solution, 0, True
    if eps is None:
        operand = Operand(A)
        for first_round in (True, False):
            x, count, converged = _refine(operand, ridge, factor, x, B, first_round, most)
            iterations += count
    if not converged:
        warnings.warn(
            f"lstsq did not converge in {iterations} iterations: use a larger sketch", RuntimeWarning, stacklevel=3
        )
    return result(factor.shortest(x) * unit, iterations, converged, factor.rank, S.out_features)
