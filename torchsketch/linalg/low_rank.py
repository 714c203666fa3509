"""Low-rank approximation of a matrix that can be read more than once."""

import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from ..arguments import integer, real
from ..chunks import as_tensor
from ..sketches.seeded import Device
from .common import Operand, SketchChoice, build, matrices, require_finite

SVD = tuple[Tensor, Tensor, Tensor]


def orthonormal(columns: Tensor) -> Tensor:
    return torch.linalg.qr(columns).Q


def truncate(tall: Tensor, right: Tensor, rank: int) -> SVD:
    """The leading part of the SVD of ``tall @ right.mH``, for an orthonormal ``right``."""
    Q, R = torch.linalg.qr(tall)
    U, s, Vh = torch.linalg.svd(require_finite("the matrix", R), full_matrices=False)
    return Q @ U[:, :rank], s[:rank], right @ Vh[:rank].mH


def svd_lowrank(
    A: Tensor, rank: int, *, niter: int = 2, oversample: int = 10, seed: int | None = None, sketch: SketchChoice = None
) -> SVD:
    """The randomised SVD ``U, s, V``, for which A is about ``U @ diag(s) @ V.mH``.

    Args:
        niter: Power iterations. Each reads A twice more, and helps where singular values fall slowly.
        oversample: Directions to carry beyond ``rank``.

    >>> A = torch.randn(500, 5) @ torch.randn(5, 300)
    >>> U, s, V = ts.linalg.svd_lowrank(A, 5)
    >>> torch.allclose(U * s @ V.mH, A, atol=1e-3)
    True
    """
    (A,) = matrices(A=A)
    rank, niter = integer("rank", rank, 1, min(A.shape)), integer("niter", niter, 0)
    S = build(sketch, A.shape[1], rank + integer("oversample", oversample, 0), seed, A.device)
    if S.out_features < rank:
        raise ValueError(f"rank={rank} needs a sketch with at least as many outputs, got {S.out_features}")
    operand, Q = Operand(A), orthonormal(S._along(A, 1))
    for _ in range(niter):
        Q = orthonormal(operand.times(orthonormal(operand.adjoint_times(Q))))
    V, s, U = truncate(operand.adjoint_times(Q), Q, rank)
    return U, s, V


@torch.no_grad()
def svd_from_rows(
    source: Iterable[Any] | Callable[[], Iterable[Any]],
    n_rows: int,
    rank: int,
    *,
    eps: float = 0.1,
    passes: int = 2,
    seed: int | None = None,
    sketch: SketchChoice = None,
    device: Device = None,
) -> SVD:
    """A rank-``rank`` SVD whose Frobenius error is within ``1 + eps`` of the best, from blocks of rows.

    Args:
        source: A list or DataLoader of blocks, or a function that returns a fresh iterator over them.
        passes: With 2, about ``rank / eps`` numbers are kept for each row. With 3, only ``rank``.
        device: Where to compute. By default, where the blocks are.

    >>> A = torch.randn(500, 5) @ torch.randn(5, 300)
    >>> U, s, V = ts.linalg.svd_from_rows(A.split(100), 500, 5, passes=3)
    >>> torch.allclose(U * s @ V.mH, A, atol=1e-3)
    True
    """
    if isinstance(source, Iterator):
        raise TypeError(
            f"source is read {passes} times, and a {type(source).__name__} only once: pass a function that makes it"
        )
    rank, passes = integer("rank", rank, 1, integer("n_rows", n_rows)), integer("passes", passes, 2, 3)

    def blocks() -> Iterator[tuple[int, Tensor]]:
        start = 0
        for item in source() if callable(source) else source:
            (block,) = matrices(block=as_tensor(item).to(device))
            if start + len(block) > n_rows:
                raise ValueError(f"the source has more than n_rows={n_rows} rows")
            yield start, block
            start += len(block)
        if start != n_rows:
            raise ValueError(f"expected n_rows={n_rows}, and a pass over the source gave {start}")

    S = build(sketch, n_rows, rank + math.ceil((rank + 4) / real("eps", eps)), seed, device)
    parts = (S._along(block, 0, start) for start, block in blocks())
    right = orthonormal(sum(parts, next(parts)).mH)
    integer("rank", rank, 1, right.shape[1])
    if passes == 3:  # find the best directions within that space, keeping only a triangle
        R = right.new_empty(0, right.shape[1])
        for _, block in blocks():
            R = torch.linalg.qr(torch.cat([R, block @ right]), mode="r").R
        right = right @ torch.linalg.svd(require_finite("the matrix", R), full_matrices=False).Vh[:rank].mH
    return truncate(torch.cat([block @ right for _, block in blocks()]), right, rank)
