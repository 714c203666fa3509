"""Plain PyTorch on any device: the readable definition of each operator."""

from . import dense, hadamard, scatter

__all__ = ["dense", "hadamard", "scatter"]
