"""The ``torch.ops.torchsketch`` operators, and the choice of the back end that runs them."""

from . import private
from .backend import backend_for, backend_of, no_autocast, set_matrix_limit, use_backend
from .linear import Matrix, apply, exporting_to_onnx
from .parts import add_entries, columns, entries, new_sums, to_dense
from .peaks import peaks
from .shortcuts import Shortcuts

__all__ = [
    "Matrix",
    "Shortcuts",
    "add_entries",
    "apply",
    "backend_for",
    "backend_of",
    "columns",
    "entries",
    "exporting_to_onnx",
    "new_sums",
    "no_autocast",
    "peaks",
    "private",
    "set_matrix_limit",
    "to_dense",
    "use_backend",
]
