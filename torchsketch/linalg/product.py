"""The approximate matrix product."""

import math

import torch
from torch import Tensor

from ..sizing import Promise
from ..sketches.base import Sketch
from ..sketches.sparse import CountSketch, SparseJL
from .common import SketchChoice, build, matrices


def matmul(
    A: Tensor, B: Tensor, *, eps: float, delta: float = 0.01, seed: int | None = None, sketch: SketchChoice = None
) -> Tensor:
    """About ``A @ B``: within ``1.5 * eps * |A|_F * |B|_F`` in the Frobenius norm, except with chance ``delta``.

    The shared axis is sketched. Where that would not shorten it, the product is exact. The result is
    dense and differentiable.

    >>> A, B = torch.randn(20, 50_000), torch.randn(50_000, 30)
    >>> bool((ts.linalg.matmul(A, B, eps=0.1, seed=0) - A @ B).norm() < 0.15 * A.norm() * B.norm())
    True
    """
    left, right = matrices(A=A, B=B)
    inner, promise = len(right), Promise(eps, delta)
    if left.shape[1] != inner:
        raise ValueError(f"cannot multiply shapes {tuple(A.shape)} and {tuple(B.shape)}")
    if isinstance(sketch, Sketch):
        S = build(sketch, inner, sketch.out_features, seed, A.device)
    else:
        chosen = sketch or SparseJL
        kind, keywords = getattr(chosen, "func", chosen), getattr(chosen, "keywords", {})
        if not (isinstance(kind, type) and issubclass(kind, Sketch)):
            raise TypeError(f"sketch must be a sketch or its class, such as torchsketch.SRHT, got {sketch!r}")
        sizes = kind._sizes(inner, promise, **keywords)
        if kind is CountSketch:  # the squared error has a mean of at most 2 / rows
            sizes["out_features"] = math.ceil(2 / ((1.5 * eps) ** 2 * delta))
        if sizes["out_features"] >= inner:
            return (left @ right.to_dense()).to(_result_dtype(A, B, left))
        S = chosen(inner, **sizes, seed=seed, device=A.device)
    return (S._along(left, 1) @ S._along(right, 0)).to(_result_dtype(A, B, left))


def _result_dtype(A: Tensor, B: Tensor, widened: Tensor) -> torch.dtype:
    return A.dtype if A.dtype == B.dtype and A.is_floating_point() else widened.dtype
