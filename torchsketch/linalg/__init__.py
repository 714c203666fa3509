"""Randomised linear algebra. Functions take dense or sparse matrices, and run on their device.

``sketch=`` picks the sketch: a class such as ``ts.BlockSRHT``, or a ``functools.partial`` of one. Where only
one sketch is needed it may also be an instance, which then fixes the size.
"""

from .components import PCA, pca
from .least_squares import LstsqResult, lstsq
from .low_rank import svd_from_rows, svd_lowrank
from .product import matmul
from .streaming import StreamingLstsq, StreamingSVD

__all__ = [
    "PCA",
    "LstsqResult",
    "StreamingLstsq",
    "StreamingSVD",
    "lstsq",
    "matmul",
    "pca",
    "svd_from_rows",
    "svd_lowrank",
]
