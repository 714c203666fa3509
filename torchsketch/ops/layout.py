"""From tensors of any shape to the ``(outer, length, inner)`` views that kernels take."""

from collections.abc import Iterator
from math import prod

import torch
from torch import Tensor

from ..kernels.tables import cached
from ..kernels.tiles import TILE, spans


def resized(x: Tensor, dim: int, length: int, dtype: torch.dtype | None = None) -> Tensor:
    """An empty contiguous tensor with the batch axes of ``x``."""
    shape = list(x.shape)
    shape[dim] = length
    return x.new_empty(shape, dtype=dtype)


def as_lines(dim: int, x: Tensor, *outputs: Tensor) -> Iterator[list[Tensor]]:
    """Views that cover ``x`` and its outputs. Batch axes that cannot be merged are copied a tile at a time."""
    shape = x.shape
    outer, inner = prod(shape[:dim]), prod(shape[dim + 1 :])
    try:
        lines = x.view(outer, -1, inner)
    except RuntimeError:
        if x.numel() > TILE:
            axis = next(axis for axis, size in enumerate(shape) if axis != dim and size > 1)
            for span in spans(shape[axis], TILE * shape[axis] // x.numel()):
                yield from as_lines(dim, *(t.narrow(axis, span.start, span.stop - span.start) for t in (x, *outputs)))
            return
        lines = x.reshape(outer, -1, inner)
    yield [lines, *(t.view(outer, -1, inner) for t in outputs)]


@cached
def _copy_of(seed: Tensor, device: torch.device) -> Tensor:
    return seed.to(device)


def beside(seed: Tensor, x: Tensor) -> Tensor:
    """The seed, on the device of ``x``."""
    if seed.dtype != torch.int64 or seed.ndim:
        raise ValueError(f"a seed is one int64, got {seed.dtype} of shape {tuple(seed.shape)}")
    return seed if (seed.is_cpu and x.is_cpu) or seed.device == x.device else _copy_of(seed, x.device)
