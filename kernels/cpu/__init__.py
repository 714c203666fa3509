"""C++ kernels with SIMD and threads, for CPU tensors."""

from . import dense, hadamard, residual, scatter

__all__ = ["dense", "hadamard", "residual", "scatter"]
