"""Turns tensors into the pointers and sizes that the C++ kernels trust."""

import importlib
import os

import torch
from torch import Tensor

from ..plans import Dense, Hadamard, Scatter

Plan = Dense | Hadamard | Scatter

native = importlib.import_module("._native", __package__)

INSTRUCTION_SETS = ("avx512", "avx2", "baseline")
DTYPES = {torch.float16: 0, torch.bfloat16: 1, torch.float32: 2, torch.float64: 3}
PARALLEL_WORK = 1 << 16  # element updates; below this, waking a second thread costs more than it saves


def _select_instructions() -> str:
    wanted = os.environ.get("TORCHSKETCH_CPU_ISA")
    for name in (wanted,) if wanted else INSTRUCTION_SETS:
        if native.select(name):
            return name
    raise ValueError(f"TORCHSKETCH_CPU_ISA={wanted!r}: use one of {INSTRUCTION_SETS} that this processor has")


instruction_set = _select_instructions()


def call(
    x: Tensor, out: Tensor, seed: Tensor | None, plan: Plan, start: int, adjoint: bool, rows: int, cost: int
) -> tuple:
    """The arguments that every kernel starts with. It writes or reads ``rows`` rows, at ``cost`` for each element."""
    (outer, length, inner), (out_outer, out_length, out_inner) = x.shape, out.shape
    dtype, out_dtype, lines = DTYPES[x.dtype], DTYPES[out.dtype], outer * inner
    if not (x.is_cpu and out.is_cpu and outer == out_outer and inner == out_inner and lines and length and out_length):
        raise ValueError(f"need non-empty CPU tensors with one batch, got {x.shape} on {x.device} and {out.shape}")
    if (dtype == 3) != (out_dtype == 3) or start < 0:
        raise ValueError(f"cannot write {x.dtype} to {out.dtype} from column {start}")
    if rows != (length if adjoint else out_length):
        raise ValueError(f"expected {rows} rows, got {length if adjoint else out_length}")
    threads = torch.get_num_threads() if lines * (length + out_length) * cost > PARALLEL_WORK else 1
    return (
        x.data_ptr(), dtype, outer, length, inner, *x.stride(),
        out.data_ptr(), out_dtype, outer, out_length, inner, *out.stride(),
        0 if seed is None else seed.tolist(), plan.purpose, plan.independence, start, adjoint, threads, plan.scale,
    )  # fmt: skip
