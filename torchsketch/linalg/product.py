"""The approximate matrix product."""

import math
from typing import Any

from torch import Tensor

from ..sketches import sizing
from ..sketches.base import Sketch
from ..sketches.promise import MOST_OUTPUTS, Promise
from ..sketches.sparse import CountSketch, SparseJL
from .choosing import Size, SketchChoice, build
from .numerics import matrices, result_dtype, tensors, without_autocast


def _sized(choice: Any, inner: int, promise: Promise, **keywords: Any) -> Sketch | None:
    """The chosen class at the size that keeps the promise, or None if that would shorten nothing."""
    kind = getattr(choice, "func", choice)
    if not (isinstance(kind, type) and issubclass(kind, Sketch)):
        raise TypeError(f"sketch must be a sketch or its class, such as torchsketch.BlockSRHT, got {choice!r}")
    sizes = kind.sizes_for(inner, promise, **getattr(choice, "keywords", {}))
    if kind is CountSketch:  # the squared error has a mean of at most 2 / rows
        rows = math.ceil(2 / ((1.5 * promise.error) ** 2 * promise.delta))
        sizes["out_features"] = sizing.balanced(rows, blocks=1, in_features=inner, eps=promise.eps)
    return choice(inner, **sizes, **keywords) if sizes["out_features"] < min(inner, MOST_OUTPUTS) else None


@without_autocast
def matmul(
    A: Tensor, B: Tensor, *, eps: float, delta: float = 0.01, seed: int | None = None, sketch: SketchChoice = None
) -> Tensor:
    """Approximate ``A @ B`` by sketching the shared axis. Where that would not shorten it, the product is exact.

    Args:
        A: Dense or sparse.
        B: Dense or sparse.
        eps: The error is within ``1.5 * eps * |A|_F * |B|_F``, in the Frobenius norm.
        delta: The chance that it is not.
        seed: Of the sketch.
        sketch: Another than ``SparseJL``.

    Returns:
        A dense matrix. It is differentiable.

    Example:
        >>> A, B = torch.randn(20, 50_000), torch.randn(50_000, 30)
        >>> bool((ts.linalg.matmul(A, B, eps=0.1, seed=0) - A @ B).norm() < 0.15 * A.norm() * B.norm())
        True
    """
    A, B = tensors(A=A, B=B)
    left, right = matrices(A=A, B=B)
    inner, promise = len(right), Promise(eps, delta)
    if left.shape[1] != inner:
        raise ValueError(f"cannot multiply shapes {tuple(A.shape)} and {tuple(B.shape)}")
    if isinstance(sketch, Sketch):
        S: Sketch | None = build(sketch, inner, Size(sketch.out_features), seed=seed, device=A.device)
    else:
        S = _sized(sketch or SparseJL, inner, promise, seed=seed, device=A.device)
    found = left @ right.to_dense() if S is None else S.partial(left, dim=1) @ S.partial(right, dim=0)
    return found.to(A.dtype if A.dtype == B.dtype and A.is_floating_point() else result_dtype(A, B))
