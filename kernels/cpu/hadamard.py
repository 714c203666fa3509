"""Binds hadamard.h, and splits a transform that would not fit in cache."""

from torch import Tensor

from ..plans import Hadamard, next_power_of_two
from ..reference.hadamard import sampled_rows
from ..tiles import TILE, line_tiles, wide
from .binding import call, native

WINDOW_BYTES = 256 << 10  # of a whole transform: a quarter of a typical L2 cache
SAMPLED_WINDOW = 4096  # elements: stays in L1


def _run(x: Tensor, out: Tensor, seed: Tensor | None, plan: Hadamard, start: int, adjoint: bool, window: int) -> None:
    rows = sampled_rows(seed, plan) if seed is not None and plan.samples else None
    common = call(x, out, seed, plan, start, adjoint, plan.samples or plan.size, 1)
    native.hadamard(*common, window, *((0, 0) if rows is None else (plan.samples, rows.data_ptr())))


def hadamard(x: Tensor, out: Tensor, seed: Tensor | None, plan: Hadamard, start: int, adjoint: bool) -> None:
    columns, size = out if adjoint else x, plan.size
    if size != next_power_of_two(size) or start + columns.shape[1] > size or (plan.samples and seed is None):
        raise ValueError(f"{columns.shape[1]} columns from {start} do not fit {plan}")
    along_memory = columns.stride(1) == 1
    if plan.samples and size <= SAMPLED_WINDOW // 4:
        return _run(x, out, seed, plan, start, adjoint, size)
    if plan.samples:
        # Every window pays for each sample: a few operations along a line, but only one across lines.
        along = max(min(32 * plan.samples, WINDOW_BYTES // wide(x.dtype).itemsize), 4 * plan.samples, SAMPLED_WINDOW)
        window = along if along_memory else max(SAMPLED_WINDOW // 8, plan.samples)
        return _run(x, out, seed, plan, start, adjoint, min(next_power_of_two(window), size))

    if not x.shape[1] == out.shape[1] == size:
        raise ValueError(f"{plan} takes whole lines, got lengths {x.shape[1]} and {out.shape[1]}")
    window = WINDOW_BYTES // wide(x.dtype).itemsize // (1 if along_memory else 16)
    # With lines enough for the threads, each can stay in the last-level cache for its whole transform.
    if size <= (16 if along_memory and x.shape[0] * x.shape[2] >= 16 else 2) * window:
        return _run(x, out, seed, plan, 0, adjoint, size)

    # H(size) = H(size / window) x H(window). The pass over windows has the signs, so the adjoint runs it last.
    across = Hadamard(size // window, 1.0)
    in_place = out.dtype == wide(out.dtype) and out.is_contiguous()
    for tile in line_tiles(x, max(TILE // size, x.shape[2] if in_place else 1)):
        sums = out[tile] if in_place else x.new_empty(x[tile].shape, dtype=wide(x.dtype))
        folded = sums.view(len(sums), across.size, -1)
        if adjoint:
            sums.copy_(x[tile])
            _run(folded, folded, None, across, 0, False, across.size)
            _run(sums, out[tile], seed, plan, 0, True, window)
        else:
            _run(x[tile], sums, seed, plan, 0, False, window)
            _run(folded, folded, None, across, 0, False, across.size)
            if not in_place:
                out[tile] = sums
