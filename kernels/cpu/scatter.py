"""Binds scatter.h."""

import torch
from torch import Tensor

from ..plans import Scatter
from ..tiles import wide
from .binding import call, check_length, native


def _run(
    x: Tensor, out: Tensor, seed: Tensor, plan: Scatter, start: int, adjoint: bool, rows: int = 0, columns: int = 0
) -> None:
    if not (0 < plan.blocks <= plan.out_features < 2**31 and 0 <= plan.prime <= plan.out_features // plan.blocks):
        raise ValueError(f"the blocks of {plan} do not fit its rows")
    common = call(x, out, seed, plan.purpose, plan.independence, start, adjoint, plan.scale, plan.blocks)
    native.scatter(*common, plan.out_features, plan.blocks, plan.prime, plan.digits, plan.power, rows, columns)


def entries(seed: Tensor, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    columns = columns.to("cpu", torch.int64).contiguous()
    rows = columns.new_empty(plan.blocks, len(columns))
    values = columns.new_empty(plan.blocks, len(columns), 1, dtype=wide(dtype))
    if len(columns):
        _run(values, values, seed, plan, 0, False, rows.data_ptr(), columns.data_ptr())
    return rows, values[..., 0]


def scatter(x: Tensor, out: Tensor, seed: Tensor, plan: Scatter, start: int, adjoint: bool) -> None:
    check_length("buckets", x if adjoint else out, plan.out_features)
    _run(x, out, seed, plan, start, adjoint)


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Tensor, plan: Scatter) -> None:
    check_length("blocks", values, plan.blocks)
    if (rows.shape, rows.stride(), rows.dtype, values.dtype) != (
        values.shape,
        values.stride(),
        torch.int64,
        wide(x.dtype),
    ):
        raise ValueError(f"peaks of {x.dtype} need {wide(x.dtype)} values and int64 rows of one layout")
    _run(x, values, seed, plan, 0, False, rows.data_ptr())
