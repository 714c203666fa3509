"""The non-zeros of a sparse tensor."""

import torch
from torch import Tensor

from ..kernels.backend import Entries
from ..ops import private


def lines_and_columns(indices: Tensor, shape: tuple[int, ...], dim: int) -> tuple[Tensor, Tensor]:
    """Split COO indices into a flat index over the batch axes, and the index along ``dim``."""
    batch = [axis for axis in range(len(shape)) if axis != dim]
    line = indices[batch[0]] if batch else torch.zeros_like(indices[dim])
    for axis in batch[1:]:
        line = line * shape[axis] + indices[axis]
    return line, indices[dim]


def coordinates(x: Tensor, dim: int) -> Entries:
    """The line, column and value of each stored element, in any sparse layout."""
    if x.layout == torch.sparse_csr and x.ndim == 2 and not x.dense_dim() and not x.requires_grad:  # the usual case
        rows, columns = torch.repeat_interleave(x.crow_indices().long().diff()), x.col_indices().long()
        return Entries(rows, columns, x.values()) if dim % 2 else Entries(columns, rows, x.values())
    indices, values = private.stored_elements(x.to_sparse_coo())
    if x.dense_dim():
        within = values.new_ones(values.shape[1:]).nonzero().T
        indices = torch.cat([indices.repeat_interleave(within.shape[1], 1), within.repeat(1, len(values))])
    return Entries(*lines_and_columns(indices, x.shape, dim % x.ndim), values.flatten())
