"""The one door for input. Whatever it accepts, every public function accepts."""

from .arrays import FLOATS, as_tensor, floating, is_array, is_sparse, rounded_as
from .options import Device, choice, float_dtype, integer, real

__all__ = [
    "FLOATS",
    "Device",
    "as_tensor",
    "choice",
    "float_dtype",
    "floating",
    "integer",
    "is_array",
    "is_sparse",
    "real",
    "rounded_as",
]
