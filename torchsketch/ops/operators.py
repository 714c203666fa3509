"""The operators. A linear one is ``op(x, seed, dim, start, length, adjoint, *plan)``.

It applies columns ``start:start + length`` of the plan's matrix along ``dim``, or their adjoint.
Each direction is the other's derivative.
"""

from collections.abc import Callable
from types import ModuleType
from typing import Any

import torch
from torch import Tensor

from ..kernels import reference
from ..kernels.plans import Chain, Circulant, Dense, Hadamard, Rotation, Scatter
from ..kernels.reference import circulant as on_fft
from ..kernels.tiles import wide
from . import chains
from .backend import kernels_for
from .layout import as_lines, beside, resized
from .rules import register

Kernel = Callable[[ModuleType, Tensor, Tensor, Any, Any, int, bool], None]


def _linear(plan_type: Any, kernel: Kernel, rows_of: Callable[[Any], int]) -> Any:

    def run(x: Tensor, seed: Tensor | None, dim: int, start: int, length: int, adjoint: bool, *fields: Any) -> Tensor:
        plan = plan_type._make(fields)
        shape, rows = list(x.shape), rows_of(plan)
        if dim < 0 or start < 0 or shape[dim] != (rows if adjoint else length):
            raise ValueError(f"axis {dim} of {tuple(shape)} does not fit {rows} rows and {length} columns from {start}")
        shape[dim] = length if adjoint else rows
        if 0 in shape or not length:
            return x.new_zeros(shape)
        result = out = x.new_empty(shape)
        kernels, seed = kernels_for(x), None if seed is None else beside(seed, x)
        if x.dtype.is_complex and getattr(plan, "form", None) != "complex":
            x, out = torch.view_as_real(x), torch.view_as_real(out)
        elif len(shape) == 2 and dim == 1:  # the usual case, by the shortest way
            kernel(kernels, x.unsqueeze(2), out.unsqueeze(2), seed, plan, start, adjoint)
            return result
        for lines, out_lines in as_lines(dim, x, out):
            kernel(kernels, lines, out_lines, seed, plan, start, adjoint)
        return result

    def allocate(
        x: Tensor, seed: Tensor | None, dim: int, start: int, length: int, adjoint: bool, *fields: Any
    ) -> Tensor:
        return resized(x, dim, length if adjoint else rows_of(plan_type(*fields)))

    def backward(
        gradient: Tensor, _: tuple, seed: Tensor, dim: int, start: int, length: int, adjoint: bool, *fields: Any
    ) -> Tensor:
        return operator(gradient, seed, dim, start, length, not adjoint, *fields)

    def tangent(direction: Tensor, _: tuple, *arguments: Any) -> Tensor:
        return operator(direction, *arguments)

    signature = "(Tensor x, Tensor? seed, int dim, SymInt start, SymInt length, bool adjoint, {plan}) -> Tensor"
    operator = register(plan_type.__name__.lower(), signature, plan_type, run, allocate, backward, tangent)
    return operator


scatter = _linear(Scatter, lambda kernels, *call: kernels.scatter.scatter(*call), lambda plan: plan.out_features)
dense = _linear(Dense, lambda kernels, *call: kernels.dense.dense(*call), lambda plan: plan.out_features)
hadamard = _linear(
    Hadamard, lambda kernels, *call: kernels.hadamard.hadamard(*call), lambda plan: plan.samples or plan.size
)
circulant = _linear(Circulant, lambda _, *call: on_fft.circulant(*call), lambda plan: plan.out_features)
chain = _linear(Chain, chains.chain, lambda plan: plan.out_features)
rotation = _linear(Rotation, chains.rotation, lambda plan: plan.features)


def _allocate_peaks(x: Tensor, seed: Tensor, dim: int, length: int, *fields: Any) -> tuple[Tensor, Tensor]:
    blocks = Scatter(*fields).blocks
    return resized(x, dim, blocks, wide(x.dtype)), resized(x, dim, blocks, torch.int64)


def _run_peaks(x: Tensor, seed: Tensor, dim: int, length: int, *fields: Any) -> tuple[Tensor, Tensor]:
    values, rows = _allocate_peaks(x, seed, dim, length, *fields)
    for views in as_lines(dim, x, values, rows) if x.numel() else ():
        kernels_for(x).scatter.peaks(*views, beside(seed, x), Scatter(*fields))
    return values, rows


def _peaks_backward(gradient: Tensor, chosen: tuple, seed: Tensor, dim: int, length: int, *fields: Any) -> Tensor:
    sums = torch.zeros_like(resized(gradient, dim, Scatter(*fields).out_features)).scatter(dim, chosen[0], gradient)
    return scatter(sums, seed, dim, 0, length, True, *fields)


def _peaks_tangent(direction: Tensor, chosen: tuple, seed: Tensor, dim: int, length: int, *fields: Any) -> Tensor:
    return scatter(direction.to(wide(direction.dtype)), seed, dim, 0, length, False, *fields).gather(dim, chosen[0])


# Each block's sum of largest magnitude, and that sum's row.
peaks = register(
    "peaks",
    "(Tensor x, Tensor seed, int dim, SymInt length, {plan}) -> (Tensor, Tensor)",
    Scatter,
    _run_peaks,
    _allocate_peaks,
    _peaks_backward,
    _peaks_tangent,
)


def entries(seed: Tensor, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The rows and values of the non-zeros in some columns, each ``(blocks, len(columns))``."""
    return kernels_for(columns).scatter.entries(beside(seed, columns), plan, columns, dtype)


def columns(seed: Tensor, plan: Dense | Hadamard | Circulant | Chain, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Some columns of a matrix, from their formula, as ``(len(index), rows)``."""
    seed = beside(seed, index)
    if isinstance(plan, Chain):
        return chains.columns(kernels_for(index), seed, plan, index, dtype)
    formulas: Any = (
        on_fft if isinstance(plan, Circulant) else reference.dense if isinstance(plan, Dense) else reference.hadamard
    )
    return formulas.columns(seed, plan, index, dtype)


def residual(A: Tensor, x: Tensor, b: Tensor | float) -> tuple[Tensor, Tensor] | None:
    """``A.T @ r`` and ``r = A @ x - b`` in one pass over A, if its back end has a kernel for these operands."""
    kernel = getattr(kernels_for(A), "residual", None)
    return kernel.residual(A, x, b) if kernel and kernel.suits(A, x) else None
