"""Binds dense.h."""

from torch import Tensor

from ..plans import Dense
from ..tables import Seed
from .binding import product, run


def multiply(x: Tensor, out: Tensor, seed: Seed, plan: Dense, *, start: int, adjoint: bool) -> None:
    source, rows = (seed.value, plan.purpose, plan.independence), plan.out_features
    call = product(x, out, source, start=start, adjoint=adjoint, scale=plan.scale, rows=rows, cost=rows // 8 + 1)
    run("dense", call, rows, plan.gaussian)


def fill_matrix(seed: Seed, plan: Dense, matrix: Tensor) -> None:
    source, lines = (seed.value, plan.purpose, plan.independence), matrix[..., None]
    call = product(lines, lines, source, start=0, adjoint=False, scale=plan.scale, rows=matrix.shape[1])
    run("dense_matrix", call, len(matrix), plan.gaussian)
