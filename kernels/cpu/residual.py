"""Binds residual.h. It has no twin in the other back ends, where two matrix products do its work."""

import torch
from torch import Tensor

from .binding import DTYPES, native


def suits(A: Tensor, x: Tensor) -> bool:
    """Whether A is a real matrix stored by rows, and x one column."""
    dense = A.is_cpu and A.layout == torch.strided and A.ndim == 2 and A.numel() > 0 and A.stride(1) == 1
    return dense and A.dtype in (torch.float32, torch.float64) and x.shape == (A.shape[1], 1) and not A.is_neg()


def residual(A: Tensor, x: Tensor, b: Tensor | float) -> tuple[Tensor, Tensor]:
    """``A.T @ r`` and ``r = A @ x - b``."""
    if not suits(A, x):
        raise ValueError(f"need a real CPU matrix stored by rows and one column, got {A.shape} and {x.shape}")
    (m, n), dtype = A.shape, DTYPES[A.dtype]
    x, gradient, r = A.new_empty(n, 1).copy_(x), A.new_empty(n, 1), A.new_empty(m, 1)
    r[:] = b
    native.residual(
        A.data_ptr(), dtype, m, n, 1, A.stride(0), 1, 0, gradient.data_ptr(), dtype, 1, n, 1, 0, 1, 0,
        torch.get_num_threads(), x.data_ptr(), r.data_ptr(),
    )  # fmt: skip
    return gradient, r
