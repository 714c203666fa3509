"""Binds dense.h. A small matrix is kept and multiplied by BLAS."""

import torch
from torch import Tensor

from ..plans import Dense
from ..reference.dense import multiply, worth_keeping
from ..tables import cached
from ..tiles import wide
from .binding import call, native


@cached
def _matrix(seed: Tensor, plan: Dense, length: int, dtype: torch.dtype) -> Tensor:
    kept = seed.new_empty(plan.out_features, length, 1, dtype=dtype)
    native.dense(*call(kept, kept, seed, plan, 0, False, length, 1), plan.out_features, plan.gaussian, True)
    return kept[..., 0]


def dense(x: Tensor, out: Tensor, seed: Tensor, plan: Dense, start: int, adjoint: bool) -> None:
    (outer, length, inner), rows = (out if adjoint else x).shape, plan.out_features
    # For a few lines, making signs is quicker than reading them from memory.
    cheap = not plan.gaussian and not plan.independence and outer * inner <= 8
    if not cheap and worth_keeping(plan, start, length, x.dtype):
        multiply(x, out, _matrix(seed, plan, length, wide(x.dtype)), adjoint)
    else:
        native.dense(*call(x, out, seed, plan, start, adjoint, rows, rows // 8 + 1), rows, plan.gaussian, False)
