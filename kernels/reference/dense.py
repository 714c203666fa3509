"""Products with a Gaussian or sign matrix that is made a tile at a time."""

import torch
from torch import Tensor

from ..plans import Dense
from ..tables import MATRIX_BYTES, cached
from ..tiles import TILE, by_rows, spans, wide
from . import hashing

ENTRIES = 1 << 19  # generated at a time


def columns(seed: Tensor, plan: Dense, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Some columns of the matrix, as ``(len(index), out_features)``."""
    row, index = torch.arange(plan.out_features, device=seed.device), index[:, None]
    if plan.gaussian:
        return hashing.normals(seed, plan.purpose, row, index, dtype) * plan.scale
    return hashing.signs(seed, plan.purpose, row, index, dtype, plan.independence, plan.out_features) * plan.scale


@cached
def matrix(seed: Tensor, plan: Dense, length: int, dtype: torch.dtype) -> Tensor:
    """The first ``length`` columns."""
    index = torch.arange(length, device=seed.device)
    return torch.cat([columns(seed, plan, part, dtype) for part in index.split(ENTRIES // plan.out_features + 1)]).T


def worth_keeping(plan: Dense, start: int, length: int, dtype: torch.dtype) -> bool:
    return start == 0 and length * plan.out_features * wide(dtype).itemsize <= MATRIX_BYTES


def multiply(x: Tensor, out: Tensor, kept: Tensor, adjoint: bool) -> None:
    """Apply a kept matrix."""
    right = kept if adjoint else kept.T
    if x.shape[2] == 1 and x.dtype == out.dtype == kept.dtype:
        torch.mm(x.squeeze(2), right, out=out.squeeze(2))
    else:
        by_rows(lambda rows: rows @ right, x, out, TILE // max(kept.shape))


def dense(x: Tensor, out: Tensor, seed: Tensor, plan: Dense, start: int, adjoint: bool) -> None:
    length = (out if adjoint else x).shape[1]
    if worth_keeping(plan, start, length, x.dtype):
        return multiply(x, out, matrix(seed, plan, length, wide(x.dtype)), adjoint)

    def generate_and_multiply(rows: Tensor) -> Tensor:
        result = rows.new_zeros(len(rows), out.shape[1])
        for span in spans(length, ENTRIES // plan.out_features):
            part = columns(seed, plan, start + torch.arange(span.start, span.stop, device=seed.device), rows.dtype)
            if adjoint:
                result[:, span] = rows @ part.T
            else:
                result.addmm_(rows[:, span], part)
        return result

    by_rows(generate_and_multiply, x, out, 4 * TILE // max(length, plan.out_features))
