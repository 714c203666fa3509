"""The sum of largest magnitude in each block of a hashed scatter."""

from torch import Tensor

import triton
import triton.language as tl

from ..plans import Scatter
from ..tables import Seed
from ..tiles import ceil_div, line_tiles
from .launch import at, count_tiles, launch, lines_last, locate, tile_size, view
from .scatter import bucket_sums

HELD_SUMS = 1 << 21  # at a time: they stay in the L2 cache
TILE_SUMS = 1024  # in a program: eight for each thread


@triton.jit(do_not_specialize=["rows", "blocks"])
def _peaks(
    sums: tl.tensor,  # (groups, rows, lines)
    values: tl.tuple,
    places: tl.tuple,
    rows: tl.tensor,
    blocks: tl.tensor,
    lines: tl.tensor,
    ROWS: tl.constexpr,
    LINES: tl.constexpr,
) -> None:
    panel, block, group = locate(count_tiles(lines, LINES), blocks)
    line = panel * LINES + tl.arange(0, LINES)[None, :]
    size, longer = rows // blocks, rows % blocks
    first = block * size + tl.minimum(block, longer)
    stop = first + size + (block < longer)
    sums += group * rows * lines + line
    # As integers, magnitudes keep their order and NaN is above them all. A float maximum would skip it.
    BITS: tl.constexpr = tl.int64 if sums.dtype.element_ty == tl.float64 else tl.int32
    largest, place = tl.full((ROWS, LINES), -1, BITS), tl.zeros((ROWS, LINES), tl.int32)
    while first < stop:
        row = first + tl.arange(0, ROWS)[:, None]
        found = tl.load(sums + row * lines, (row < stop) & (line < lines), other=0.0)
        magnitude = tl.where(row < stop, tl.abs(found).to(BITS, bitcast=True), -1)
        place = tl.where(magnitude > largest, row.to(tl.int32), place)
        largest = tl.maximum(magnitude, largest)
        first += ROWS
    best = tl.min(tl.where(largest == tl.max(largest, 0, keep_dims=True), place, stop), 0, keep_dims=True)
    tl.store(at(places, group, block, line), best, line < lines)
    tl.store(at(values, group, block, line), tl.load(sums + best * lines, line < lines, other=0.0), line < lines)


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Seed, plan: Scatter) -> None:
    x, values, rows = lines_last(x, values, rows)
    for tile in line_tiles(x, HELD_SUMS // plan.out_features):
        sums = bucket_sums(x[tile], seed, plan, start=0)
        groups, _, lines = sums.shape
        width = tile_size(lines, 8)  # one sector of memory, so that there are many programs
        launch(
            _peaks,
            x.device,
            groups * plan.blocks * ceil_div(lines, width),
            sums=sums,
            values=view(values[tile]),
            places=view(rows[tile]),
            rows=plan.out_features,
            blocks=plan.blocks,
            lines=lines,
            ROWS=TILE_SUMS // width,
            LINES=width,
        )
