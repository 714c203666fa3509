"""Triton kernels and their launchers, for CUDA and ROCm tensors."""

from . import dense, hadamard, scatter

__all__ = ["dense", "hadamard", "scatter"]
