"""Binds dense.h. A small matrix is kept and multiplied by BLAS."""

import torch
from torch import Tensor

from ..plans import Dense
from ..reference.dense import multiply, worth_keeping
from ..tables import cached
from ..tiles import wide
from .binding import call, check_length, native


def _run(x: Tensor, out: Tensor, seed: Tensor, plan: Dense, start: int, adjoint: bool, matrix_only: bool) -> None:
    common = call(x, out, seed, plan.purpose, plan.independence, start, adjoint, plan.scale, plan.out_features // 4 + 1)
    native.dense(*common, plan.out_features, plan.gaussian, matrix_only)


@cached
def _matrix(seed: Tensor, plan: Dense, length: int, dtype: torch.dtype) -> Tensor:
    kept = seed.new_empty(plan.out_features, length, 1, dtype=dtype)
    _run(kept, kept, seed, plan, 0, False, True)
    return kept[..., 0]


def dense(x: Tensor, out: Tensor, seed: Tensor, plan: Dense, start: int, adjoint: bool) -> None:
    check_length("rows", x if adjoint else out, plan.out_features)
    length = (out if adjoint else x).shape[1]
    # For a few lines, making signs is quicker than reading them from memory.
    cheap = not plan.gaussian and not plan.independence and x.shape[0] * x.shape[2] <= 8
    if not cheap and worth_keeping(plan, start, length, x.dtype):
        multiply(x, out, _matrix(seed, plan, length, wide(x.dtype)), adjoint)
    else:
        _run(x, out, seed, plan, start, adjoint, False)
