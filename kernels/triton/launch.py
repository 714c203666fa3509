"""What every launch has in common."""

import contextlib
from typing import Any

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..plans import next_power_of_two

FULL_GPU = 512  # programs: a few for each multiprocessor of the largest GPUs


def launch(kernel: Any, programs: int, *arguments: Any, **options: Any) -> None:
    """Run on the first tensor's device. The grid has one axis, because the other two stop at 65,535."""
    device = arguments[0].device
    with torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext():
        kernel[(programs,)](*arguments, **options)


def lines_last(x: Tensor, *others: Tensor) -> tuple[Tensor, ...]:
    """``(groups, length, lines)`` views, whose last axis is the batch axis that tiles should run along."""
    outer, _, inner = x.shape
    if inner < min(outer, 8):
        return tuple(t.transpose(0, 2) for t in (x, *others))
    return (x, *others)


def strides_of(x: Tensor) -> tuple[int, ...]:
    """An axis of one element gets stride 0. Its own stride could hide from Triton that accesses are aligned."""
    return tuple(stride if size > 1 else 0 for size, stride in zip(x.shape, x.stride(), strict=True))


def fit(length: int, most: int) -> int:
    """A tile's side: a power of two that covers ``length``, or else ``most``."""
    return min(next_power_of_two(length), most)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


@triton.jit
def locate(inner_tiles: tl.tensor, middle_tiles: tl.tensor) -> tuple:
    """This program's three coordinates, the fastest first. They are int64, and so is every offset made from them."""
    program = tl.program_id(0)
    rest = program // inner_tiles
    return (program % inner_tiles).to(tl.int64), (rest % middle_tiles).to(tl.int64), (rest // middle_tiles).to(tl.int64)


@triton.jit
def at(tensor: tl.tensor, strides: tl.tuple, group: tl.tensor, position: tl.tensor, line: tl.tensor) -> tl.tensor:
    return tensor + group * strides[0] + position * strides[1] + line * strides[2]


@triton.jit
def widen(x: tl.tensor) -> tl.tensor:
    """Convert to the dtype in which sums are kept."""
    return x.to(tl.float64 if x.dtype == tl.float64 else tl.float32)


@triton.jit
def _copy(
    x: tl.tensor, x_strides: tl.tuple, out: tl.tensor, out_strides: tl.tuple, length: tl.tensor, lines: tl.tensor,
    LENGTH: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    tile, panel, group = locate(tl.cdiv(length, LENGTH), tl.cdiv(lines, LINES))
    position, line = tile * LENGTH + tl.arange(0, LENGTH)[:, None], panel * LINES + tl.arange(0, LINES)[None, :]
    inside = (position < length) & (line < lines)
    values = tl.load(at(x, x_strides, group, position, line), inside, other=0.0)
    tl.store(at(out, out_strides, group, position, line), values, inside)


def copy(x: Tensor, out: Tensor) -> Tensor:
    """``out.copy_(x)`` in tiles, so that both sides of a transpose move whole cache lines."""
    groups, length, lines = x.shape
    width = fit(lines, 64)
    programs = groups * ceil_div(length, 2048 // width) * ceil_div(lines, width)
    launch(_copy, programs, x, strides_of(x), out, strides_of(out), length, lines, 2048 // width, width)
    return out
