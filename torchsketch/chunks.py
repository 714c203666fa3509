"""Sketch data that does not fit in memory."""

from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch import Tensor

from .inputs import as_tensor, floating, integer, rounded_as
from .inputs.batches import CHUNK_BYTES, batches_of, release, whole_array
from .kernels.tiles import accumulator_dtype
from .progress import progress_bar
from .sketches.base import Sketch


def _write(out: Any, first: int, result: Tensor) -> int:
    stop = first + len(result)
    if stop > out.shape[0] or tuple(out.shape[1:]) != result.shape[1:]:
        raise ValueError(f"out has shape {tuple(out.shape)}, and the result at least {(stop, *result.shape[1:])}")
    if not torch.can_cast(result.dtype, as_tensor("out", out[:0]).dtype):
        raise ValueError(f"out has dtype {out.dtype}, which cannot hold a result of {result.dtype}")
    if isinstance(out, Tensor):
        out[first:stop] = result
    else:
        out[first:stop] = result.to("cpu", accumulator_dtype(result.dtype)).numpy()
        release(out)
    return stop


def _results(sketch: Sketch, batches: Iterable[Tensor], bar: Any) -> Iterator[Tensor]:
    """Each batch's sketch, or their one sum if the batches cut the axis that is reduced."""
    total, start = None, 0
    for batch in batches:
        batch = batch.to(sketch.device)
        if sketch.axis_of(batch) == 0:
            x = floating("each batch", batch)
            part = sketch.partial(x.to(accumulator_dtype(x.dtype)), start)
            total = part.to(torch.promote_types(part.dtype, torch.float64)) + (0 if total is None else total)
            start += len(x)
        else:
            yield sketch(batch)
        bar.update(len(batch))
    if total is not None:
        if start != sketch.in_features:
            raise ValueError(f"expected in_features={sketch.in_features} along the first axis, got {start}")
        yield rounded_as(total.to(sketch.result_dtype(x.dtype)), batch)


@torch.no_grad()
def sketch_chunks(
    sketch: Sketch, source: Any, out: Any = None, *, chunk_bytes: int = CHUNK_BYTES, progress: bool = True
) -> Any:
    """Sketch a large array or an iterable of batches, a chunk at a time on the sketch's device.

    Args:
        sketch: Chunks run along the first axis, which may be the one that it reduces.
        source: An array, such as a memmap or an HDF5 or zarr dataset, or an iterable such as a ``DataLoader``.
            Of a batch ``(inputs, labels)`` it takes the inputs.
        out: A tensor, array, memmap or dataset to fill.
        chunk_bytes: How much of an array to read at a time.
        progress: Whether to show a progress bar.

    Returns:
        ``out``, or else a CPU tensor.

    Example:
        >>> batches = (torch.randn(100, 500) for _ in range(3))
        >>> ts.sketch_chunks(ts.BlockSRHT(500, 32), batches, progress=False).shape
        torch.Size([300, 32])
    """
    array = whole_array("source", source)
    batches = batches_of("source", source, chunk_bytes=integer("chunk_bytes", chunk_bytes))
    pieces, filled = [], 0
    with progress_bar(None if array is None else array.shape[0], "rows", shown=progress) as bar:
        for result in _results(sketch, batches, bar):
            if out is None:
                pieces.append(result.cpu())
            else:
                filled = _write(out, filled, result)
    if out is None and not pieces:
        raise ValueError("the source gave no batches")
    if out is not None and filled != out.shape[0]:
        raise ValueError(f"out has {out.shape[0]} rows, and the source filled {filled}")
    return torch.cat(pieces) if out is None else out
