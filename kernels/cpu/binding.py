"""Turns tensors into the pointers and sizes that the C++ kernels trust."""

import importlib
import os

import torch
from torch import Tensor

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
    x: Tensor,
    out: Tensor,
    seed: Tensor | None,
    purpose: int,
    independence: int,
    start: int,
    adjoint: bool,
    scale: float,
    cost: int,
) -> tuple:
    """The arguments that every kernel starts with. ``cost`` is the work for each element."""
    shape, out_shape = x.shape, out.shape
    if (
        not (x.is_cpu and out.is_cpu)
        or shape[0] != out_shape[0]
        or shape[2] != out_shape[2]
        or 0 in shape
        or 0 in out_shape
    ):
        raise ValueError(
            f"need non-empty CPU tensors with one batch, got {shape} on {x.device} and {out_shape} on {out.device}"
        )
    dtype, out_dtype = DTYPES[x.dtype], DTYPES[out.dtype]
    if (dtype == 3) != (out_dtype == 3) or start < 0:
        raise ValueError(f"cannot write {x.dtype} to {out.dtype} from column {start}")
    work = shape[0] * shape[2] * max(shape[1], out_shape[1]) * cost
    return (
        *(x.data_ptr(), dtype, *shape, *x.stride()),
        *(out.data_ptr(), out_dtype, *out_shape, *out.stride()),
        *(0 if seed is None else seed.tolist(), purpose, independence, start, adjoint),
        *(torch.get_num_threads() if work > PARALLEL_WORK else 1, scale),
    )


def check_length(name: str, tensor: Tensor, expected: int) -> None:
    if tensor.shape[1] != expected:
        raise ValueError(f"expected {expected} {name}, got {tensor.shape[1]}")
