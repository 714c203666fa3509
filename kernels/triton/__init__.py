"""Triton kernels and their launchers, for CUDA and ROCm tensors."""

from ..backend import Backend, Costs
from ..reference.quantize import prepare
from ..tiles import TILE
from . import block_hadamard, dense, entries, hadamard, peaks, quantize, rotation, scatter

BACKEND = Backend(
    name="triton",
    # From the nominal rates of an A100. None of these has been timed on a GPU.
    costs=Costs(call=1e8, matrix_byte=6.5, half_product=1 / 16, update=10.5, word=20, normal=27, butterfly=25, fft=400),
    tile=TILE,
    scatter=scatter.multiply,
    dense=dense.multiply,
    hadamard=hadamard.multiply,
    block_hadamard=block_hadamard.multiply,
    rotation=rotation.multiply,
    dense_matrix=dense.fill_matrix,
    entries=entries.entries,
    peaks=peaks.peaks,
    encode=quantize.encode,
    prepare=prepare,  # queries are few
    score=quantize.score,
)
