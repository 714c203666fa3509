"""The ``torch.ops.torchsketch`` operators, and the choice of the back end that runs them."""

from .backend import backend_for, use_backend
from .operators import chain, circulant, columns, dense, entries, hadamard, peaks, residual, rotation, scatter

__all__ = [
    "backend_for",
    "chain",
    "circulant",
    "columns",
    "dense",
    "entries",
    "hadamard",
    "peaks",
    "residual",
    "rotation",
    "scatter",
    "use_backend",
]
