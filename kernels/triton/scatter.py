"""The hashed scatter, and the gather that is its adjoint.

Threads run along the batch, on a narrow side that is stored transposed. A column's update of one
bucket is then one run of memory, and one hash serves all the lines of a tile.
"""

import torch
from torch import Tensor

import triton
import triton.language as tl

from ..plans import Scatter
from ..reference import scatter as reference
from ..tables import cached
from ..tiles import TILE, line_tiles, spans, wide
from . import hashing
from .launch import FULL_GPU, at, ceil_div, copy, fit, launch, lines_last, locate, strides_of, widen

TABLE_ENTRIES = 1 << 22  # in a table of columns by bucket: 32 MiB in float32
SPREAD = 1 << 16  # atomics on fewer sums than this would queue, so they go to several copies
PEAK_SUMS = 1 << 21  # held at a time by `peaks`: they stay in the L2 cache
RUNTIME = ["purpose", "rows", "blocks"]  # a compiled kernel serves every value of these


@triton.jit
def _entry(
    key: tl.tensor, block: tl.tensor, column: tl.tensor, rows: tl.tensor, blocks: tl.tensor, factor: tl.tensor,
    KIND: tl.constexpr, DTYPE: tl.constexpr,
) -> tuple:  # fmt: skip
    """The row and value of each column's non-zero in one block. ``factor`` is the plan's power or scale."""
    INDEPENDENCE: tl.constexpr = KIND[0]
    PRIME: tl.constexpr = KIND[1]
    word = hashing.words(key, block, column, INDEPENDENCE, blocks)
    size, longer = rows // blocks, rows % blocks
    if PRIME:
        bucket, rest, power = tl.zeros_like(column), column, tl.full((), 1, tl.int64)
        for _ in range(KIND[2]):
            bucket = (bucket + rest % PRIME * power) % PRIME
            rest, power = rest // PRIME, power * block % PRIME
    else:
        bucket = tl.umulhi(word, (size + (block < longer)).to(tl.uint32))
    value = tl.full((), factor, DTYPE)
    if KIND[3]:
        coarse = hashing.words(key, block + blocks, column, 0, 1)
        fine = hashing.words(key, block + 2 * blocks, column, 0, 1)
        value = tl.exp(value * tl.log(hashing.exponential(coarse, fine, DTYPE)))
    row = block * size + tl.minimum(block, longer) + bucket.to(tl.int32)
    return row.to(tl.int64), tl.where((word & 1) == 0, value, -value)


def _matrix(seed: Tensor, plan: Scatter) -> tuple:
    """The arguments that name the matrix."""
    kind = (plan.independence, plan.prime, plan.digits, bool(plan.p))
    return seed, plan.purpose, plan.out_features, plan.blocks, plan.power or plan.scale, kind


@triton.jit(do_not_specialize=[*RUNTIME, "length"])
def _entries(
    seed: tl.tensor, purpose: tl.tensor, rows: tl.tensor, blocks: tl.tensor, factor: tl.float64, KIND: tl.constexpr,
    columns: tl.tensor, out_rows: tl.tensor, out_values: tl.tensor, length: tl.tensor, COLUMNS: tl.constexpr,
) -> None:  # fmt: skip
    tile, block, _ = locate(tl.cdiv(length, COLUMNS), blocks)
    position = tile * COLUMNS + tl.arange(0, COLUMNS)
    column = tl.load(columns + position, position < length, other=0)
    key = hashing.purpose_key(seed, purpose)
    row, value = _entry(key, block.to(tl.int32), column, rows, blocks, factor, KIND, out_values.dtype.element_ty)
    tl.store(out_rows + block * length + position, row, position < length)
    tl.store(out_values + block * length + position, value, position < length)


def entries(seed: Tensor, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    rows = seed.new_empty(plan.blocks, len(columns))
    values = torch.empty_like(rows, dtype=dtype)
    programs = plan.blocks * ceil_div(len(columns), 256)
    launch(_entries, programs, *_matrix(seed, plan), columns.contiguous(), rows, values, len(columns), 256)
    return rows, values


# Unaligned `sums` give neighbouring threads neighbouring addresses: most GPUs have no vector atomics.
@triton.jit(do_not_specialize=[*RUNTIME, "copies"], do_not_specialize_on_alignment=["sums"])
def _scatter(
    seed: tl.tensor, purpose: tl.tensor, rows: tl.tensor, blocks: tl.tensor, factor: tl.float64, KIND: tl.constexpr,
    x: tl.tensor, strides: tl.tuple, sums: tl.tensor, copies: tl.tensor, start: tl.tensor, length: tl.tensor,
    lines: tl.tensor, COLUMNS: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    tile, panel, group = locate(tl.cdiv(length, COLUMNS), tl.cdiv(lines, LINES))
    position, line = tile * COLUMNS + tl.arange(0, COLUMNS), panel * LINES + tl.arange(0, LINES)[None, :]
    inside = (position[:, None] < length) & (line < lines)
    values = widen(tl.load(at(x, strides, group, position[:, None], line), inside, other=0.0))
    sums += (group * copies + tile % copies) * rows * lines + line  # (groups, copies, rows, lines)
    key, block = hashing.purpose_key(seed, purpose), 0
    while block < blocks:
        row, weight = _entry(key, block, start + position, rows, blocks, factor, KIND, values.dtype)
        tl.atomic_add(sums + (row * lines)[:, None], weight[:, None] * values, inside, sem="relaxed")
        block += 1


@triton.jit(do_not_specialize=RUNTIME)
def _gather(
    seed: tl.tensor, purpose: tl.tensor, rows: tl.tensor, blocks: tl.tensor, factor: tl.float64, KIND: tl.constexpr,
    y: tl.tensor, y_strides: tl.tuple, out: tl.tensor, out_strides: tl.tuple, start: tl.tensor, length: tl.tensor,
    lines: tl.tensor, COLUMNS: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    tile, panel, group = locate(tl.cdiv(length, COLUMNS), tl.cdiv(lines, LINES))
    position, line = tile * COLUMNS + tl.arange(0, COLUMNS), panel * LINES + tl.arange(0, LINES)[None, :]
    total = widen(tl.zeros((COLUMNS, LINES), y.dtype.element_ty))
    key, block = hashing.purpose_key(seed, purpose), 0
    while block < blocks:
        row, weight = _entry(key, block, start + position, rows, blocks, factor, KIND, total.dtype)
        total += weight[:, None] * widen(tl.load(at(y, y_strides, group, row[:, None], line), line < lines, other=0.0))
        block += 1
    tl.store(at(out, out_strides, group, position[:, None], line), total, (position[:, None] < length) & (line < lines))


@triton.jit(do_not_specialize=["rows"])
def _collect(
    x: tl.tensor, x_strides: tl.tuple, out: tl.tensor, out_strides: tl.tuple, bounds: tl.tensor, columns: tl.tensor,
    weights: tl.tensor, rows: tl.tensor, lines: tl.tensor, ENTRIES: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    """A program sums one bucket's columns in a fixed order. Buckets change fastest, so a panel of x stays in cache."""
    row, panel, group = locate(rows, tl.cdiv(lines, LINES))
    line = panel * LINES + tl.arange(0, LINES)[None, :]
    first, stop = tl.load(bounds + row), tl.load(bounds + row + 1)
    total = tl.zeros((ENTRIES, LINES), weights.dtype.element_ty)
    while first < stop:
        entry = first + tl.arange(0, ENTRIES)[:, None]
        column = tl.load(columns + entry, entry < stop, other=0).to(tl.int64)
        values = tl.load(at(x, x_strides, group, column, line), (entry < stop) & (line < lines), other=0.0)
        total += tl.load(weights + entry, entry < stop, other=0.0) * widen(values)
        first += ENTRIES
    tl.store(at(out, out_strides, group, row, line), tl.sum(total, 0, keep_dims=True), line < lines)


def _by_bucket(seed: Tensor, plan: Scatter, start: int, length: int, dtype: torch.dtype) -> tuple[Tensor, ...]:
    """Some columns in CSR form."""
    rows, values = reference.entries(seed, plan, torch.arange(start, start + length, device=seed.device), dtype)
    rows, order = rows.flatten().int().sort(stable=True)
    every_row = torch.arange(plan.out_features + 1, dtype=torch.int32, device=seed.device)
    return torch.searchsorted(rows, every_row, out_int32=True), (order % length).int(), values.flatten()[order]


_kept_by_bucket = cached(_by_bucket)


def _sum_by_bucket(x: Tensor, out: Tensor, table: tuple[Tensor, ...]) -> Tensor:
    groups, rows, lines = out.shape
    width = fit(lines, 512 if x.itemsize < 8 else 256)  # wide, because each program reads the table for itself
    programs = groups * rows * ceil_div(lines, width)
    depth = min((2048 if x.itemsize < 8 else 1024) // width, 128)
    launch(_collect, programs, x, strides_of(x), out, strides_of(out), *table, rows, lines, depth, width, num_warps=1)
    return out


def _tile(x: Tensor) -> tuple[int, int, int]:
    """The number of programs, and the columns and lines of each. A program is one warp: a second would hash again."""
    groups, length, lines = x.shape
    width = fit(lines, 128 if x.itemsize < 8 else 64)
    depth = min((1024 if x.itemsize < 8 else 512) // width, 128)  # a thread hashes eight columns at most
    return groups * ceil_div(length, depth) * ceil_div(lines, width), depth, width


def _sums(x: Tensor, seed: Tensor, plan: Scatter, start: int) -> Tensor:
    """The product, contiguous and in the wide dtype."""
    (groups, length, lines), rows, dtype = x.shape, plan.out_features, wide(x.dtype)
    if torch.are_deterministic_algorithms_enabled():
        total = x.new_zeros(groups, rows, lines, dtype=dtype)
        for span in spans(length, TABLE_ENTRIES // plan.blocks):
            build = _kept_by_bucket if (start, span.start, span.stop) == (0, 0, length) else _by_bucket
            table = build(seed, plan, start + span.start, span.stop - span.start, dtype)
            total += _sum_by_bucket(x[:, span], torch.empty_like(total), table)
        return total
    programs, depth, width = _tile(x)
    copies = max(min(SPREAD // (groups * rows * lines), programs // FULL_GPU), 1)
    sums = x.new_zeros(groups, copies, rows, lines, dtype=dtype)
    launch(
        _scatter, programs, *_matrix(seed, plan), x, strides_of(x), sums, copies,
        start, length, lines, depth, width, num_warps=1,
    )  # fmt: skip
    return sums.sum(1) if copies > 1 else sums[:, 0]


def scatter(x: Tensor, out: Tensor, seed: Tensor, plan: Scatter, start: int, adjoint: bool) -> None:
    x, out = lines_last(x, out)
    groups, length, lines = (out if adjoint else x).shape
    side_by_side = x.stride(2) == 1 and lines >= 32
    by_table = side_by_side and start == 0 and length * plan.blocks <= TABLE_ENTRIES
    if by_table and not adjoint and groups * lines * plan.out_features >= SPREAD:
        _sum_by_bucket(x, out, _kept_by_bucket(seed, plan, 0, length, wide(x.dtype)))
        return
    for tile in line_tiles(x, TILE // plan.out_features):
        if adjoint:
            y, part = x[tile], out[tile]
            y = y if side_by_side or lines == 1 else copy(y, y.new_empty(y.shape))
            programs, depth, width = _tile(part)
            launch(
                _gather, programs, *_matrix(seed, plan), y, strides_of(y), part, strides_of(part),
                start, length, part.shape[2], depth, width, num_warps=1,
            )  # fmt: skip
        else:
            copy(_sums(x[tile], seed, plan, start), out[tile])


@triton.jit(do_not_specialize=["rows", "blocks"])
def _peaks(
    sums: tl.tensor, values: tl.tensor, places: tl.tensor, strides: tl.tuple, rows: tl.tensor, blocks: tl.tensor,
    lines: tl.tensor, ROWS: tl.constexpr, LINES: tl.constexpr,
) -> None:  # fmt: skip
    panel, block, group = locate(tl.cdiv(lines, LINES), blocks)
    line = panel * LINES + tl.arange(0, LINES)[None, :]
    size, longer = rows // blocks, rows % blocks
    first = (block * size + tl.minimum(block, longer)).to(tl.int32)
    stop = first + size + (block < longer)
    sums += group * rows * lines + line
    # As integers, magnitudes keep their order and NaN is above them all. A float maximum would skip it.
    BITS: tl.constexpr = tl.int64 if sums.dtype.element_ty == tl.float64 else tl.int32
    largest, place = tl.full((ROWS, LINES), -1, BITS), tl.zeros((ROWS, LINES), tl.int32)
    while first < stop:
        row = first + tl.arange(0, ROWS)[:, None]
        found = tl.load(sums + row.to(tl.int64) * lines, (row < stop) & (line < lines), other=0.0)
        magnitude = tl.abs(found).to(BITS, bitcast=True)
        place = tl.where(magnitude > largest, row, place)
        largest = tl.maximum(magnitude, largest)
        first += ROWS
    best = tl.min(tl.where(largest == tl.max(largest, 0, keep_dims=True), place, stop), 0, keep_dims=True).to(tl.int64)
    tl.store(at(places, strides, group, block, line), best, line < lines)
    peak = tl.load(sums + best * lines, line < lines, other=0.0)
    tl.store(at(values, strides, group, block, line), peak, line < lines)


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Tensor, plan: Scatter) -> None:
    x, values, rows = lines_last(x, values, rows)
    for tile in line_tiles(x, PEAK_SUMS // plan.out_features):
        sums = _sums(x[tile], seed, plan, 0)
        groups, _, lines = sums.shape
        width = fit(lines, 8)  # one sector of memory, so that there are many programs
        programs = groups * plan.blocks * ceil_div(lines, width)
        launch(
            _peaks, programs, sums, values[tile], rows[tile], strides_of(values),
            plan.out_features, plan.blocks, lines, 1024 // width, width,
        )  # fmt: skip
