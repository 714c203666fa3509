"""The non-zeros of a sparse tensor."""

import torch
from torch import Tensor


def lines_and_columns(indices: Tensor, shape: tuple[int, ...], dim: int) -> tuple[Tensor, Tensor]:
    """Split COO indices into a flat index over the batch axes, and the index along ``dim``."""
    line = torch.zeros_like(indices[dim])
    for axis, size in enumerate(shape):
        if axis != dim:
            line = line * size + indices[axis]
    return line, indices[dim]


def coordinates(x: Tensor, dim: int) -> tuple[Tensor, Tensor, Tensor]:
    """The line, column and value of each stored element, in any sparse layout."""
    x = x.to_sparse_coo()
    if x.requires_grad:
        x = x.coalesce()
    indices, values = (x.indices(), x.values()) if x.is_coalesced() else (x._indices(), x._values())
    if x.dense_dim():
        within = values.new_ones(values.shape[1:]).nonzero().T
        indices = torch.cat([indices.repeat_interleave(within.shape[1], 1), within.repeat(1, len(values))])
    return *lines_and_columns(indices, x.shape, dim), values.flatten()
