"""The Hadamard butterfly, with signs, padding, scale and sampling fused into its loads and stores.

A pass transforms some bits of the index. One pass is enough for a line that fits a program's
registers. Longer lines go through scratch memory, a tile of lines at a time.
"""

import torch
import triton
import triton.language as tl
from torch import Tensor

from ..plans import Hadamard
from ..reference.hadamard import column_signs, sampled_rows
from ..tables import cached
from ..tiles import TILE, line_tiles, wide
from .launch import at, ceil_div, fit, launch, lines_last, locate, widen

PROGRAM_BYTES = 64 << 10  # of sums in one program's registers
LEAST_ELEMENTS = 2048  # in one program
RUN = 16  # neighbours in memory that a strided pass reads together


@triton.jit
def _stages(x: tl.tensor, BITS: tl.constexpr) -> tl.tensor:
    """Transform the middle axis. Each stage pairs the top bit of the index, and moves it to the bottom."""
    LINES: tl.constexpr = x.shape[0]
    SIZE: tl.constexpr = x.shape[1]
    SPAN: tl.constexpr = x.shape[2]
    for _ in tl.static_range(BITS):
        a, b = tl.split(x.reshape(LINES, 2, SIZE // 2, SPAN).permute(0, 2, 3, 1))
        x = tl.join(a + b, a - b).permute(0, 1, 3, 2).reshape(LINES, SIZE, SPAN)
    return x


@triton.jit
def _place(index: tl.tensor, slots: tl.tensor, start: tl.tensor, length: tl.tensor) -> tuple:
    """Where an index of the whole transform lies in a tensor, and whether it lies there at all."""
    if slots is None:
        position, inside = index - start, (index >= start) & (index < start + length)
    else:
        slot = tl.load(slots + index)
        position, inside = slot.to(tl.int64), slot >= 0
    return position, inside


@triton.jit
def _butterfly(
    x: tl.tensor, x_strides: tuple, x_signs: tl.tensor, x_slots: tl.tensor, x_start: tl.tensor, x_length: tl.tensor,
    out: tl.tensor, out_strides: tuple, out_signs: tl.tensor, out_slots: tl.tensor, out_start: tl.tensor, out_length: tl.tensor,
    scale: tl.float64, tiles: tl.tensor, lines: tl.tensor,
    STEP: tl.constexpr, BITS: tl.constexpr, SPAN: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """Transform ``2**BITS`` elements ``STEP`` apart, for ``SPAN`` neighbouring offsets in ``LINES`` lines."""
    SIZE: tl.constexpr = 1 << BITS
    tile, panel, group = locate(tiles, tl.cdiv(lines, LINES))
    first = tile // (STEP // SPAN) * (STEP * SIZE) + tile % (STEP // SPAN) * SPAN
    index = first + tl.arange(0, SIZE)[None, :, None].to(tl.int64) * STEP + tl.arange(0, SPAN)[None, None, :]
    line = panel * LINES + tl.arange(0, LINES)[:, None, None]

    position, inside = _place(index, x_slots, x_start, x_length)
    values = widen(tl.load(at(x, x_strides, group, position, line), inside & (line < lines), other=0.0))
    if x_signs is not None:
        values *= tl.load(x_signs + index).to(values.dtype)
    values = _stages(values, BITS) * tl.full((), scale, values.dtype)
    if out_signs is not None:
        values *= tl.load(out_signs + index).to(values.dtype)
    position, inside = _place(index, out_slots, out_start, out_length)
    tl.store(at(out, out_strides, group, position, line), values, inside & (line < lines))


@cached
def _slots(seed: Tensor, plan: Hadamard) -> Tensor:
    """For each row of the transform, its place among the samples, or -1."""
    order = torch.arange(plan.samples, dtype=torch.int32, device=seed.device)
    return order.new_full((plan.size,), -1).scatter_(0, sampled_rows(seed, plan), order)


def _passes(size: int, lines: int, side_by_side: bool, itemsize: int) -> list[tuple[int, int, int, int]]:
    """The STEP, BITS, SPAN and LINES of each pass."""
    room, bits = PROGRAM_BYTES // itemsize, size.bit_length() - 1
    run = fit(lines, RUN) if side_by_side else 1
    if size * run <= room:
        return [(1, bits, 1, max(run, fit(lines, max(LEAST_ELEMENTS // size, 1))))]
    room //= 4  # smaller programs overlap their loads better, and there are several passes either way
    done = (room // run).bit_length() - 1
    found = [(1, done, 1, run)]
    for left in range(ceil_div(bits - done, (room // RUN).bit_length() - 1), 0, -1):
        now = ceil_div(bits - done, left)
        found.append((1 << done, now, room // run >> now, run))
        done += now
    return found


def hadamard(x: Tensor, out: Tensor, seed: Tensor | None, plan: Hadamard, start: int, adjoint: bool) -> None:
    x, out = lines_last(x, out)
    columns, rows = (out, x) if adjoint else (x, out)
    column_side = (None if seed is None else column_signs(seed, plan), None, start, columns.shape[1])
    row_side = (None, _slots(seed, plan) if seed is not None and plan.samples else None, 0, rows.shape[1])
    source, target = (row_side, column_side) if adjoint else (column_side, row_side)
    side_by_side, dtype = columns.stride(2) == 1 != columns.stride(1), wide(x.dtype)
    passes = _passes(plan.size, x.shape[2], side_by_side, dtype.itemsize)

    at_once = x.shape[0] * x.shape[2] if len(passes) == 1 else max(TILE // plan.size, passes[0][3])
    for tile in line_tiles(x, at_once):
        groups, _, lines = x[tile].shape
        ends = [(x[tile], x.stride(), *source), (out[tile], out.stride(), *target)]
        if len(passes) > 1:
            shape = (groups, plan.size, lines) if side_by_side else (groups, lines, plan.size)
            scratch = x.new_empty(shape, dtype=dtype).transpose(1, 1 if side_by_side else 2)
            ends[1:1] = [(scratch, scratch.stride(), None, None, 0, plan.size)] * (len(passes) - 1)
        for number, (step, bits, span, width) in enumerate(passes):
            tiles, scale = plan.size // (span << bits), plan.scale if number == len(passes) - 1 else 1.0
            warps = max((width * span << bits) * dtype.itemsize // 4096, 1)
            launch(
                _butterfly, groups * tiles * ceil_div(lines, width), *ends[number], *ends[number + 1],
                scale, tiles, lines, step, bits, span, width, num_warps=warps,
            )  # fmt: skip
