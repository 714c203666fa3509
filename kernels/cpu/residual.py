"""Binds residual.h. It has no twin in the other back ends, where two matrix products do its work."""

import torch
from torch import Tensor

from .binding import call, run


def residual(A: Tensor, x: Tensor, b: Tensor | float) -> tuple[Tensor, Tensor] | None:
    """``A.T @ r`` and ``r = A @ x - b``, if A is a real matrix stored by rows and x is one column."""
    by_rows = A.layout == torch.strided and A.ndim == 2 and A.numel() > 0 and A.stride(1) == 1 and not A.is_neg()
    if not by_rows or A.dtype not in (torch.float32, torch.float64) or x.shape != (A.shape[1], 1):
        return None
    m, n = A.shape
    x, gradient, r = A.new_empty(n, 1).copy_(x), A.new_empty(n, 1), A.new_empty(m, 1)
    r[:] = b
    run("residual", call(A[..., None], gradient[None], work=m * n), x, r)
    return gradient, r
