"""Low-rank approximation, of a matrix in memory or of one that is read in blocks of rows."""

from typing import Any

import torch
from torch import Tensor
from torch.autograd import forward_ad

from ..inputs import Device, integer
from . import by_rows
from .choosing import Size, SketchChoice, build
from .numerics import (
    SVD,
    matrices,
    noise_level,
    orthonormal,
    precise,
    result_dtype,
    svd_of_product,
    tensors,
    without_autocast,
)
from .operand import Operand


def _with_first_derivative(A: Operand, U: Tensor, s: Tensor, V: Tensor) -> SVD:
    """The same values, with the derivative of an exact SVD. Where two values tie or are zero, that part is left out.

    With ``P = U^H dA V``: ``ds = diag(P)``, and U turns towards U_j by ``(P s + s P^H)_ji / (s_i^2 - s_j^2)``.
    """
    right, left = A.times(V), A.adjoint_times(U)
    right, left = right - right.detach(), left - left.detach()  # dA V and dA^H U: zeros that carry a derivative
    P, floor = U.mH @ right, noise_level(s.dtype) * s[0]
    gaps = (s - s[:, None]) * (s + s[:, None])
    turn = torch.where((s - s[:, None]).abs() > floor, 1 / gaps, 0)
    inverse = torch.where(s > floor, 1 / s, 0)
    phase = (P.diagonal() - P.diagonal().real) * inverse
    moved_U = U @ (turn * (P * s + s[:, None] * P.mH)) + (right - U @ P) * inverse + U * phase
    moved_V = V @ (turn * (s[:, None] * P + P.mH * s)) + (left - V @ P.mH) * inverse
    return U + moved_U, s + P.diagonal().real, V + moved_V


@without_autocast
def svd_lowrank(
    A: Tensor, rank: int, *, niter: int = 2, oversample: int = 10, seed: int | None = None, sketch: SketchChoice = None
) -> SVD:
    """Compute the randomised SVD. It is differentiable.

    Args:
        A: Dense or sparse.
        rank: How many singular values to find.
        niter: Power iterations. Each reads A twice more, and helps where singular values fall slowly.
        oversample: Directions to carry beyond ``rank``.
        seed: Of the sketch.
        sketch: Another than ``SparseJL``.

    Returns:
        ``U, s, V``, for which A is about ``U @ diag(s) @ V.mH``.

    Example:
        >>> A = torch.randn(500, 5) @ torch.randn(5, 300)
        >>> U, s, V = ts.linalg.svd_lowrank(A, 5)
        >>> torch.allclose(U * s @ V.mH, A, atol=1e-3)
        True
    """
    (given,) = tensors(A=A)
    (A,), dtype = matrices(A=given), result_dtype(given)
    rank, niter = integer("rank", rank, 1, min(A.shape)), integer("niter", niter, 0)
    S = build(sketch, A.shape[1], Size(rank + integer("oversample", oversample, 0)), seed=seed, device=A.device)
    if S.out_features < rank:
        raise ValueError(f"rank={rank} needs a sketch with at least as many outputs, got {S.out_features}")
    operand, Q = Operand(A), orthonormal(S.partial(precise(A) if A.is_sparse else A, dim=1).to(A.dtype))
    for _ in range(niter):
        Q = orthonormal(operand.times(orthonormal(operand.adjoint_times(Q))))
    V, s, U = svd_of_product(operand.adjoint_times(Q, slab_rows=512), Q)  # this product sets the digits
    # Autograd divides by each singular value that was carried, and by each gap between two.
    differentiated = s.requires_grad or forward_ad.unpack_dual(s).tangent is not None
    if differentiated and (torch.cat([s, s.new_zeros(1)]).diff() >= -noise_level(s.dtype) * s[0]).any():
        U, s, V = _with_first_derivative(operand, U.detach(), s.detach(), V.detach())
    return U[:, :rank].to(dtype), s[:rank].to(dtype.to_real()), V[:, :rank].to(dtype)


@torch.no_grad()
@without_autocast
def svd_from_rows(
    source: Any,
    n_rows: int | None,
    rank: int,
    *,
    eps: float = 0.1,
    passes: int = 2,
    seed: int | None = None,
    sketch: SketchChoice = None,
    device: Device = None,
) -> SVD:
    """Compute a low-rank SVD from blocks of rows, with a Frobenius error within ``1 + eps`` of the best.

    Args:
        source: A list or ``DataLoader`` of blocks, a function that returns an iterator over them, or the matrix
            itself. Every pass must give the same rows in the same order, which is that of U's rows.
        n_rows: How many rows there are. With one pass it may be ``None``.
        rank: How many singular values to find.
        eps: It holds for 99 seeds in 100.
        passes: With 1, an iterator will do. With 1 or 2, about ``rank / eps`` numbers are kept for each row and
            column. With 3, only ``rank`` for each row.
        seed: Of the sketch.
        sketch: Another than the default. With one pass it reduces the columns, and otherwise the rows.
        device: Where to compute. By default, where the blocks are.

    Returns:
        ``U, s, V``, for which the matrix is about ``U @ diag(s) @ V.mH``.

    Example:
        >>> A = torch.randn(500, 5) @ torch.randn(5, 300)
        >>> U, s, V = ts.linalg.svd_from_rows(iter(A.split(100)), 500, 5, passes=1)
        >>> torch.allclose(U * s @ V.mH, A, atol=1e-3)
        True
    """
    passes = integer("passes", passes, 1, 3)
    n_rows = None if n_rows is None and passes == 1 else integer("n_rows", n_rows)
    rank, rows = integer("rank", rank, 1, n_rows or 2**62), by_rows.RowSource(source, n_rows, passes, device)
    size = by_rows.size_for(rank, eps)

    def make_sketch(in_features: int, device: torch.device) -> Any:
        return build(sketch, in_features, size, seed=seed, device=device)

    U, s, V = (
        by_rows.in_one_pass(rows, rank, make_sketch) if passes == 1 else by_rows.in_passes(rows, rank, make_sketch)
    )
    return U.to(rows.dtype), s.to(rows.dtype.to_real()), V.to(rows.dtype)
