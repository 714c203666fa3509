"""Sketch data that does not fit in memory."""

import mmap
from collections.abc import Iterable, Iterator
from math import prod
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arguments import floating, integer
from .kernels.tiles import spans, wide
from .sketches.base import Sketch

Array = np.ndarray | Tensor


def _release(array: Any) -> None:
    """Let go of the pages of a mapped file, which would otherwise pile up as resident memory."""
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            array.madvise(mmap.MADV_DONTNEED)


def _from_numpy(x: Any) -> Any:
    """An array is copied, because PyTorch takes no read-only or byte-swapped memory."""
    return torch.from_numpy(np.array(x, dtype=x.dtype.newbyteorder("="))) if isinstance(x, np.ndarray) else x


def as_tensor(batch: Any) -> Tensor:
    """A tensor from one item of an iterable. Of a DataLoader's ``(inputs, labels)`` it takes the inputs."""
    batch = batch[0] if isinstance(batch, tuple | list) and batch and isinstance(batch[0], Array) else batch
    return floating("each batch", _from_numpy(batch))


def _chunks(array: Array, chunk_bytes: int) -> Iterator[Array]:
    for span in spans(max(len(array), 1), chunk_bytes // max(prod(array.shape[1:]) * array.itemsize, 1)):
        yield array[span]
        _release(array)


def _write(out: Array, first: int, result: Tensor) -> int:
    stop = first + len(result)
    if stop > len(out) or out.shape[1:] != result.shape[1:]:
        raise ValueError(f"out has shape {tuple(out.shape)}, and the result at least {(stop, *result.shape[1:])}")
    if not torch.can_cast(result.dtype, _from_numpy(out[:0]).dtype):
        raise ValueError(f"out has dtype {out.dtype}, which cannot hold a result of {result.dtype}")
    if isinstance(out, Tensor):
        out[first:stop] = result
    else:
        out[first:stop] = result.to("cpu", wide(result.dtype)).numpy()
        _release(out)
    return stop


def _results(sketch: Sketch, batches: Iterable[Any], bar: Any) -> Iterator[Tensor]:
    """Each batch's sketch, or their one sum if the batches cut the axis that is reduced."""
    total, start = None, 0
    for batch in batches:
        x = as_tensor(batch).to(sketch.device)
        if sketch._axis(x) == 0:
            part = sketch.partial(x.to(wide(x.dtype)), start)
            total = part.to(torch.promote_types(part.dtype, torch.float64)) + (0 if total is None else total)
            start += len(x)
        else:
            yield sketch(x)
        bar.update(len(x))
    if total is not None:
        if start != sketch.in_features:
            raise ValueError(f"expected in_features={sketch.in_features} along the first axis, got {start}")
        yield total.to(sketch._result_dtype(x.dtype))


@torch.no_grad()
def sketch_chunks(
    sketch: Sketch,
    source: Array | Iterable[Any],
    out: Array | None = None,
    *,
    chunk_bytes: int = 32 << 20,
    progress: bool = True,
) -> Array:
    """Sketch a NumPy memmap, an array or an iterable of batches, a chunk at a time on the sketch's device.

    Chunks run along the first axis, which may be the one that is reduced.

    Args:
        out: A tensor, array or memmap to fill and return. Without it the result is a CPU tensor.
        chunk_bytes: How much of an array to read at a time.
        progress: Whether to show a progress bar.

    >>> batches = (torch.randn(100, 500) for _ in range(3))
    >>> ts.sketch_chunks(ts.SparseJL(500, 32), batches, progress=False).shape
    torch.Size([300, 32])
    """
    from tqdm.auto import tqdm  # slow to import

    rows = len(source) if isinstance(source, Array) else None
    if isinstance(source, Array):
        dense = not isinstance(source, Tensor) or source.layout == torch.strided
        source = _chunks(source, integer("chunk_bytes", chunk_bytes)) if dense else [source]
    pieces, filled = [], 0
    with tqdm(total=rows, unit=" rows", unit_scale=True, disable=not progress) as bar:
        for result in _results(sketch, source, bar):
            if out is None:
                pieces.append(result.cpu())
            else:
                filled = _write(out, filled, result)
    if out is None and not pieces:
        raise ValueError("the source gave no batches")
    if out is not None and filled != len(out):
        raise ValueError(f"out has {len(out)} rows, and the source filled {filled}")
    return torch.cat(pieces) if out is None else out
