"""Work through a batch in pieces of bounded size."""

from collections.abc import Callable, Iterator

import torch
from torch import Tensor

TILE = 1 << 22  # elements
_WIDER = {torch.float16: torch.float32, torch.bfloat16: torch.float32, torch.complex32: torch.complex64}


def wide(dtype: torch.dtype) -> torch.dtype:
    """The dtype in which sums of ``dtype`` are kept."""
    return _WIDER.get(dtype, dtype)


def spans(length: int, step: int) -> Iterator[slice]:
    step = max(step, 1)
    return (slice(first, min(first + step, length)) for first in range(0, length, step))


def line_tiles(x: Tensor, lines: int) -> Iterator[tuple[slice, slice, slice]]:
    """Indices that cover ``(outer, length, inner)`` with at most ``lines`` lines each, or one."""
    outer, _, inner = x.shape
    for a in spans(outer, lines // inner):
        for b in spans(inner, lines):
            yield a, slice(None), b


def by_rows(function: Callable[[Tensor], Tensor], x: Tensor, out: Tensor, lines: int) -> None:
    """Fill ``out`` with a function of matrices whose rows are lines of ``x`` in the wide dtype."""
    for tile in line_tiles(x, lines):
        part = x[tile].mT
        rows = part.reshape(-1, x.shape[1]).to(wide(x.dtype))
        with torch._C._DisableAutocast():
            out[tile].mT.copy_(function(rows).unflatten(0, part.shape[:2]))
