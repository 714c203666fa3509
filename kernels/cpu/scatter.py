"""Binds scatter.h."""

import torch
from torch import Tensor

from ..plans import Scatter
from ..tiles import wide
from .binding import call, native


def _fields(plan: Scatter) -> tuple:
    _, rows, blocks, _, prime, _, _ = plan
    if not (0 < blocks <= rows < 2**31 and (prime == 0 or 1 < prime <= rows // blocks)):
        raise ValueError(f"the blocks of {plan} do not fit its rows")
    return rows, blocks, prime, plan.power


def entries(seed: Tensor, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    columns = columns.to("cpu", torch.int64).contiguous()
    rows = columns.new_empty(plan.blocks, len(columns))
    values = columns.new_empty(plan.blocks, len(columns), 1, dtype=wide(dtype))
    if len(columns):
        common = call(values, values, seed, plan, 0, False, len(columns), 1)
        native.scatter(*common, *_fields(plan), rows.data_ptr(), columns.data_ptr())
    return rows, values[..., 0]


def scatter(x: Tensor, out: Tensor, seed: Tensor, plan: Scatter, start: int, adjoint: bool) -> None:
    native.scatter(*call(x, out, seed, plan, start, adjoint, plan.out_features, plan.blocks), *_fields(plan), 0, 0)


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Tensor, plan: Scatter) -> None:
    alike = rows.shape == values.shape and rows.stride() == values.stride() and rows.is_cpu
    if not alike or rows.dtype != torch.int64 or values.dtype != wide(x.dtype):
        raise ValueError(f"peaks of {x.dtype} need {wide(x.dtype)} values and int64 rows of one layout")
    native.scatter(*call(x, values, seed, plan, 0, False, plan.blocks, plan.blocks), *_fields(plan), rows.data_ptr(), 0)
