"""Data that is read a piece at a time: an array too large for memory, or an iterable of batches."""

import mmap
import numbers
from collections.abc import Iterable, Iterator, Mapping
from math import prod
from typing import Any

import numpy as np
from torch import Tensor

from ..kernels.tiles import spans
from .arrays import as_tensor, is_array, is_scipy_sparse, is_sparse, only_array

CHUNK_BYTES = 32 << 20


def release(array: Any) -> None:
    """Let go of the pages of a mapped file, which would otherwise pile up as resident memory."""
    if isinstance(array, np.memmap) and array.mode != "c" and hasattr(mmap, "MADV_DONTNEED"):
        while isinstance(array, np.ndarray):
            array = array.base
        if isinstance(array, mmap.mmap):
            array.madvise(mmap.MADV_DONTNEED)


def rows_of(array: Any, span: slice) -> Any:
    return array.iloc[span] if hasattr(array, "iloc") else array[span]


def whole_array(name: str, source: Any) -> Any:
    """The one array that a source is, still unread, or None if it is an iterable of batches."""
    if isinstance(source, Mapping):
        source = only_array(name, source)
    first = source
    while isinstance(first, list | tuple) and first:
        first = first[0]
    if isinstance(first, numbers.Number):
        return as_tensor(name, source)
    if not is_array(source) and not isinstance(source, Iterable) and not hasattr(source, "__getitem__"):
        raise TypeError(f"{name} must be an array or an iterable of batches, got {type(source).__name__}")
    return source if is_array(source) else None


def row_chunks(name: str, array: Any, rows: int) -> Iterator[Tensor]:
    """So many rows at a time. An empty array gives one empty chunk."""
    for span in spans(max(array.shape[0], 1), rows):
        yield as_tensor(name, rows_of(array, span))
        release(array)


def batches_of(name: str, source: Any, *, chunk_bytes: int = CHUNK_BYTES) -> Iterator[Tensor]:
    """An array in chunks along its first axis, or the items of an iterable. Of a pair it takes the first."""
    array = whole_array(name, source)
    if array is None:
        for batch in source:
            paired = isinstance(batch, tuple | list) and batch and (is_array(batch[0]) or isinstance(batch[0], Mapping))
            yield as_tensor(f"each batch of {name}", batch[0] if paired else batch)
    elif is_sparse(array) or is_scipy_sparse(array):
        yield as_tensor(name, array)
    else:
        row_bytes = prod(array.shape[1:]) * getattr(getattr(array, "dtype", None), "itemsize", 8)
        yield from row_chunks(name, array, chunk_bytes // max(row_bytes, 1))
