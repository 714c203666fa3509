"""Binds scatter.h and sparse.h."""

import torch
from torch import Tensor

from ..backend import Entries
from ..plans import Scatter
from ..tables import Seed
from ..tiles import accumulator_dtype
from .binding import call, product, run


def _layout(plan: Scatter) -> tuple:
    """The fields that the struct ``Scatter`` adds to a ``Product``, but for the last."""
    rows, blocks, prime = plan.out_features, plan.blocks, plan.prime
    if not (0 < blocks <= rows < 2**31 and (prime == 0 or 1 < prime <= rows // blocks)):
        raise ValueError(f"the blocks of {plan} do not fit its rows")
    return rows, blocks, prime, plan.power


def _product(
    x: Tensor, out: Tensor, seed: Seed, plan: Scatter, *, rows: int, start: int = 0, adjoint: bool = False
) -> tuple:
    source = seed.value, plan.purpose, plan.independence
    return product(x, out, source, start=start, adjoint=adjoint, scale=plan.scale, rows=rows, cost=plan.blocks)


def multiply(x: Tensor, out: Tensor, seed: Seed, plan: Scatter, *, start: int, adjoint: bool) -> None:
    run(
        "scatter",
        _product(x, out, seed, plan, rows=plan.out_features, start=start, adjoint=adjoint),
        _layout(plan),
        None,
    )


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Seed, plan: Scatter) -> None:
    alike = rows.shape == values.shape and rows.stride() == values.stride() and rows.is_cpu
    if not alike or rows.dtype != torch.int64 or values.dtype != accumulator_dtype(x.dtype):
        raise ValueError(f"peaks of {x.dtype} need {accumulator_dtype(x.dtype)} values and int64 rows of one layout")
    run("scatter", _product(x, values, seed, plan, rows=plan.blocks), _layout(plan), rows)


def entries(seed: Seed, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    columns = columns.to("cpu", torch.int64).contiguous()
    rows = columns.new_empty(plan.blocks, len(columns))
    values = columns.new_empty(plan.blocks, len(columns), 1, dtype=accumulator_dtype(dtype))
    if len(columns):
        run("entries", _product(values, values, seed, plan, rows=len(columns)), _layout(plan), rows, columns, None)
    return rows, values[..., 0]


def zero(sums: Tensor) -> Tensor:
    if not sums.numel() or sums.is_complex() or not sums.is_contiguous():
        return sums.zero_()
    run("zero", call(sums[..., None], sums[..., None], work=sums.numel()))
    return sums


def add_entries(out: Tensor, found: Entries, seed: Seed, plan: Scatter) -> bool:
    if out.dtype not in (torch.float32, torch.float64) or not len(found.value):
        return False
    lines, columns = (index.to("cpu", torch.int64).contiguous() for index in (found.line, found.column))
    values, (first, last) = found.value.to(out.dtype).resolve_neg(), lines.aminmax()
    if (
        not lines.shape == columns.shape == values.shape
        or first < 0
        or last >= len(out)
        or out.shape[1] != plan.out_features
    ):
        raise ValueError(f"{len(values)} entries in lines {int(first)} to {int(last)} do not fit sums of {out.shape}")
    common = call(values[None, :, None], out[..., None], work=4 * len(values) * plan.blocks)
    source, start, adjoint = (seed.value, plan.purpose, plan.independence), 0, False
    run("add_entries", common, source, start, adjoint, plan.scale, _layout(plan), None, columns, lines)
    return True
