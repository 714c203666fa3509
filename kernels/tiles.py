"""Work through a batch in pieces of bounded size."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

TILE = 1 << 22  # elements of scratch memory that a call may hold at a time
_ACCUMULATORS = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def accumulator_dtype(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which sums of ``dtype`` are kept."""
    return _ACCUMULATORS.get(dtype, dtype)


def ceil_div(a: int, b: int) -> int:
    return -(-a // b)


def spans(length: int, step: int) -> Iterator[slice]:
    """Slices that cover ``range(length)``, each ``step`` long at most, and never empty."""
    step = max(step, 1)
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def line_tiles(x: Tensor, lines: int) -> Iterator[tuple[slice, slice, slice]]:
    """Indices that cover ``(outer, length, inner)`` with at most ``lines`` lines each, or one."""
    outer, _, inner = x.shape
    for a in spans(outer, lines // inner):
        for b in spans(inner, lines):
            yield a, slice(None), b


def by_rows(
    function: Callable[[Tensor], Tensor], x: Tensor, out: Tensor, *, lines: int, dtype: torch.dtype | None = None
) -> None:
    """Fill ``out`` with a function of matrices whose rows are lines of ``x``, by default in the dtype of sums."""
    for tile in line_tiles(x, lines):
        part = x[tile].mT
        rows = part.reshape(-1, x.shape[1]).to(dtype or accumulator_dtype(x.dtype))
        out[tile].mT.copy_(function(rows).unflatten(0, part.shape[:2]))


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b`` for two matrices, whatever autocast says: it leaves calls with ``out=`` alone."""
    return torch.mm(a, b, out=a.new_empty(len(a), b.shape[1]))
