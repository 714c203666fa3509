"""What the solvers share: their matrices, and the caller's choice of sketch."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .. import ops
from ..arguments import floating
from ..sketches.base import Sketch
from ..sketches.hadamard import RandomRotation
from ..sketches.seeded import Device
from ..sketches.sparse import SparseJL

SketchChoice = Sketch | Callable[..., Sketch] | None


def matrices(**named: Any) -> list[Tensor]:
    """The arguments as matrices of one dtype, float32 or better, dense or coalesced COO."""
    found = [floating(name, x) for name, x in named.items()]
    for name, x in zip(named, found, strict=True):
        if x.ndim != 2 or x.device != found[0].device:
            raise ValueError(f"{name} must be a matrix on {found[0].device}, got shape {tuple(x.shape)} on {x.device}")
    dtype = reduce(torch.promote_types, (x.dtype for x in found), torch.float32)
    return [(x if x.layout == torch.strided else x.to_sparse_coo().coalesce()).to(dtype) for x in found]


class Operand:
    """A dense or sparse matrix that multiplies thin ones. BLAS is quickest with the thin factor on the left."""

    def __init__(self, A: Tensor) -> None:
        self.A = A
        self.transposed = A.t().coalesce() if A.is_sparse else None

    def times(self, x: Tensor) -> Tensor:
        if self.transposed is not None or not x.is_cpu:
            return self.A @ x
        # Some BLAS libraries share a thin product badly between threads, so each gets a slab of rows.
        threads = torch.get_num_threads()
        height = len(self.A) // threads
        slabs, rest = self.A[: threads * height].unflatten(0, (threads, height)), self.A[threads * height :]
        return torch.cat([*torch.bmm(x.T.expand(threads, -1, -1), slabs.mT), x.T @ rest.T], 1).T

    def adjoint_times(self, y: Tensor) -> Tensor:
        product = (y.mH @ self.A).T if self.transposed is None else self.transposed @ y.conj().resolve_conj()
        return product.conj().resolve_conj()

    def gradient(self, x: Tensor, b: Tensor | float, ridge: float) -> tuple[Tensor, Tensor]:
        """``A^H (A x - b) + ridge x``, and the residual. Forming the residual first is what keeps the digits."""
        if fused := ops.residual(self.A, x, b):
            return fused[0] + ridge * x, fused[1]
        residual = self.times(x) - b
        return self.adjoint_times(residual) + ridge * x, residual


def build(
    choice: SketchChoice, in_features: int, out_features: int, seed: int | None, device: Device, sparsity: int = 8
) -> Sketch:
    """The chosen sketch, or a rotation where it would reduce nothing."""
    if isinstance(choice, Sketch):
        sketch = choice
    elif out_features >= in_features:
        sketch = RandomRotation(in_features, seed=seed, device=device)
    elif choice is None:
        sketch = SparseJL(in_features, out_features, sparsity=min(sparsity, out_features), seed=seed, device=device)
    elif callable(choice):
        sketch = choice(in_features, out_features, seed=seed, device=device)
    else:
        raise TypeError(f"sketch must be a sketch or its class, such as torchsketch.SRHT, got {choice!r}")
    if sketch.in_features != in_features:
        raise ValueError(f"the sketch must have in_features={in_features}, got {sketch.in_features}")
    if sketch._result_dtype(torch.float32).is_complex:
        raise ValueError(f"the sketch must be real, got {sketch}")
    return sketch


def require_finite(name: str, x: Tensor) -> Tensor:
    """Checked on a sketch or a factor, which shows any NaN of the data and is much smaller."""
    if not x.isfinite().all():
        raise ValueError(f"{name} holds NaN or infinity, or overflows {x.dtype}")
    return x
