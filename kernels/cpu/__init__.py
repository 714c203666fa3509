"""C++ kernels with SIMD and threads, for CPU tensors."""

from . import dense, hadamard, scatter

__all__ = ["dense", "hadamard", "scatter"]
