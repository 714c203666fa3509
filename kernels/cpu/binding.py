"""Turns tensors into the fields of the structs in call.h, and checks what the C++ kernels take on trust."""

import importlib
import os

import torch
from torch import Tensor

native = importlib.import_module("._native", __package__)

INSTRUCTION_SETS = ("avx512", "avx2", "baseline")
DTYPES = {torch.float16: 0, torch.bfloat16: 1, torch.float32: 2, torch.float64: 3, torch.uint8: 4, torch.int8: 4}
# Element updates below which a second thread costs more than it saves. OpenMP only has to wake one.
PARALLEL_WORK = 1 << 16 if native.openmp else 1 << 19


def _select_instructions() -> str:
    wanted = os.environ.get("TORCHSKETCH_CPU_ISA")
    for name in (wanted,) if wanted else INSTRUCTION_SETS:
        if native.select(name):
            return name
    raise ValueError(f"TORCHSKETCH_CPU_ISA={wanted!r}: use one of {INSTRUCTION_SETS} that this processor has")


instruction_set = _select_instructions()


def call(x: Tensor, out: Tensor, *, work: int) -> tuple:
    """The struct ``Call``, for two ``(outer, length, inner)`` tensors and about ``work`` element updates."""
    if not (x.is_cpu and out.is_cpu and x.ndim == out.ndim == 3 and x.numel() and out.numel()):
        raise ValueError(f"need non-empty CPU tensors of 3 axes, got {x.shape} on {x.device} and {out.shape}")
    if (x.dtype == torch.float64) != (out.dtype == torch.float64):
        raise ValueError(f"cannot write {x.dtype} to {out.dtype}")
    threads = torch.get_num_threads() if work > PARALLEL_WORK else 1
    return (x, DTYPES[x.dtype], x.shape, x.stride()), (out, DTYPES[out.dtype], out.shape, out.stride()), threads


def product(
    x: Tensor,
    out: Tensor,
    source: tuple[int, int, int],
    *,
    start: int,
    adjoint: bool,
    scale: float,
    rows: int,
    cost: int = 1,
) -> tuple:
    """The struct ``Product``, for a matrix of ``rows`` rows and ``cost`` updates for each element.

    The source is the seed, the purpose and the independence of the hash.
    """
    (outer, length, inner), (out_outer, out_length, out_inner) = x.shape, out.shape
    if outer != out_outer or inner != out_inner or start < 0 or rows != (length if adjoint else out_length):
        raise ValueError(f"{x.shape} and {out.shape} do not fit a matrix of {rows} rows, from column {start}")
    return call(x, out, work=outer * inner * (length + out_length) * cost), source, start, adjoint, float(scale)


def run(kernel: str, *fields: object) -> None:
    native.run(kernel, fields)
