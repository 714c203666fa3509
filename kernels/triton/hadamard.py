"""The Hadamard butterfly, with signs, padding, scale and sampling fused into its loads and stores.

A pass transforms some bits of the index. One pass is enough for a line that fits a program's
registers. Longer lines go through scratch memory, a tile of lines at a time.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..plans import Hadamard
from ..reference.hadamard import column_signs, sampled_rows
from ..tables import cached
from ..tiles import TILE, line_tiles, wide
from .launch import at, ceil_div, fit, launch, lines_last, locate, strides_of, widen

PROGRAM_BYTES = 64 << 10  # of sums in one program's registers
LEAST_ELEMENTS = 2048  # in one program
RUN = 16  # neighbours in memory that a strided pass reads together


@triton.jit
def _stage(x: tl.tensor, BIT: tl.constexpr) -> tl.tensor:
    """Butterflies on one bit of the flat index, counted from the top."""
    a, b = tl.split(x.reshape(1 << BIT, 2, x.numel >> (BIT + 1)).permute(0, 2, 1))
    return tl.join(a + b, a - b).permute(0, 2, 1).reshape(x.shape)


@triton.jit
def _round(x: tl.tensor, ABOVE: tl.constexpr, BITS: tl.constexpr) -> tl.tensor:
    """Butterflies on some neighbouring bits, after one exchange between threads.

    Triton keeps the top bits of an index in each thread's registers, so the bits are moved there first.
    """
    BELOW: tl.constexpr = x.numel // ABOVE >> BITS
    moved = x.reshape(ABOVE, 1 << BITS, BELOW).permute(1, 0, 2)
    for bit in tl.static_range(BITS):
        moved = _stage(moved, bit)
    return moved.permute(1, 0, 2).reshape(x.shape)


@triton.jit
def _place(index: tl.tensor, slots: tl.tensor, start: tl.tensor, length: tl.tensor) -> tuple:
    """Where an index of the whole transform lies in a tensor, and whether it lies there at all."""
    if slots is None:
        position = index - start
        inside = position.to(tl.uint64) < tl.cast(length, tl.uint64)  # one comparison keeps the accesses vectorised
    else:
        # Loaded flat and one to a thread, which is how the samples themselves are moved.
        slot = tl.load(tl.max_contiguous(slots + index.reshape(index.numel), 1)).reshape(index.shape)
        position, inside = slot.to(tl.int64), slot >= 0
    return position, inside


@triton.jit
def _signs(table: tl.tensor, index: tl.tensor, STEP: tl.constexpr) -> tl.tensor:
    pointers = table + index
    if STEP == 1 and index.shape[1] >= 16:  # sixteen to a thread would force that layout on the values too
        pointers = tl.max_contiguous(pointers, (1, 4, 1))
    return tl.load(pointers)


@triton.jit
def _butterfly(
    x: tl.tensor, x_strides: tl.tuple, x_signs: tl.tensor, x_slots: tl.tensor, x_start: tl.tensor, x_length: tl.tensor,
    out: tl.tensor, out_strides: tl.tuple, out_signs: tl.tensor, out_slots: tl.tensor,
    out_start: tl.tensor, out_length: tl.tensor, scale: tl.float64, tiles: tl.tensor, lines: tl.tensor,
    STEP: tl.constexpr, BITS: tl.constexpr, SPAN: tl.constexpr, LINES: tl.constexpr, ROUND: tl.constexpr,
) -> None:  # fmt: skip
    """Transform ``2**BITS`` elements ``STEP`` apart, for ``SPAN`` neighbouring offsets in ``LINES`` lines."""
    SIZE: tl.constexpr = 1 << BITS
    tile, panel, group = locate(tiles, tl.cdiv(lines, LINES))
    first = tile // (STEP // SPAN) * (STEP * SIZE) + tile % (STEP // SPAN) * SPAN
    index = first + tl.arange(0, SIZE)[None, :, None].to(tl.int64) * STEP + tl.arange(0, SPAN)[None, None, :]
    line = panel * LINES + tl.arange(0, LINES)[:, None, None]
    live = True if LINES == 1 else line < lines

    position, inside = _place(index, x_slots, x_start, x_length)
    values = widen(tl.load(at(x, x_strides, group, position, line), inside & live, other=0.0))
    if x_signs is not None:
        values *= _signs(x_signs, index, STEP).to(values.dtype)
    for done in tl.static_range(0, BITS, ROUND):
        # Not `min`, whose result is no constant in Triton 3.5.
        values = _round(values, LINES << done, ROUND if done + ROUND < BITS else BITS - done)
    values *= tl.full((), scale, values.dtype)
    if out_signs is not None:
        values *= _signs(out_signs, index, STEP).to(values.dtype)
    position, inside = _place(index, out_slots, out_start, out_length)
    tl.store(at(out, out_strides, group, position, line), values, inside & live)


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
        ends = [(x[tile], strides_of(x), *source), (out[tile], strides_of(out), *target)]
        if len(passes) > 1:
            shape = (groups, plan.size, lines) if side_by_side else (groups, lines, plan.size)
            scratch = x.new_empty(shape, dtype=dtype).transpose(1, 1 if side_by_side else 2)
            ends[1:1] = [(scratch, strides_of(scratch), None, None, 0, plan.size)] * (len(passes) - 1)
        for number, (step, bits, span, width) in enumerate(passes):
            tiles, scale = plan.size // (span << bits), plan.scale if number == len(passes) - 1 else 1.0
            warps = max((width * span << bits) * dtype.itemsize // 4096, 1)
            launch(
                _butterfly, groups * tiles * ceil_div(lines, width), *ends[number], *ends[number + 1],
                scale, tiles, lines, step, bits, span, width, 5 if dtype.itemsize == 4 else 4, num_warps=warps,
            )  # fmt: skip
