"""Products with a Gaussian or sign matrix whose tiles are generated in registers, straight into ``tl.dot``."""

import torch
from torch import Tensor

import triton
import triton.language as tl
from triton.language import target_info

from ..plans import Dense
from ..reference.dense import matrix, multiply, worth_keeping
from ..tiles import wide
from . import hashing
from .launch import FULL_GPU, at, ceil_div, fit, launch, lines_last, locate, strides_of, widen

COLUMNS = tl.constexpr(32)  # in a tile: one word of signs
BLAS_LINES = 256  # from here on, float32 and float64 are faster through BLAS and a kept matrix
INTERPRETED = tl.constexpr(triton.knobs.runtime.interpret)


@triton.constexpr_function
def _no_tensor_cores() -> bool:
    return target_info.is_cuda() and not target_info.cuda_capability_geq(8, 0)


@triton.jit
def _tile(
    key: tl.tensor, row: tl.tensor, strip: tl.tensor, rows: tl.tensor, KIND: tl.constexpr, DTYPE: tl.constexpr
) -> tl.tensor:
    """Unscaled entries ``(len(row), COLUMNS)``, from column ``strip * COLUMNS`` on."""
    if KIND[0]:
        pair = strip * (COLUMNS // 2) + tl.arange(0, COLUMNS // 2)
        even, odd = hashing.normal_pairs(hashing.draw(hashing.draw(key, row)[:, None], pair[None, :]), DTYPE)
        entries = tl.interleave(even, odd)
    else:
        word = hashing.words(key, row, strip, KIND[1], rows)
        entries = tl.where(((word[:, None] >> tl.arange(0, COLUMNS).to(tl.uint32)[None, :]) & 1) == 0, 1.0, -1.0)
    return entries


@triton.jit
def _dot(a: tl.tensor, b: tl.tensor, total: tl.tensor, DTYPE: tl.constexpr, TF32: tl.constexpr = False) -> tl.tensor:
    if not (INTERPRETED and tl.bfloat16 == DTYPE):  # which the interpreter would multiply as integers
        a, b = a.to(DTYPE), b.to(DTYPE)
    else:
        a, b = a.to(tl.float32), b.to(tl.float32)
    return tl.dot(a, b, total, input_precision="tf32" if TF32 else "ieee", out_dtype=total.dtype)


@triton.jit
def _split(x: tl.tensor) -> tuple:
    """The leading 8 bits, which bfloat16 holds exactly, and the rest."""
    high = (x.to(tl.int32, bitcast=True) & -65536).to(tl.float32, bitcast=True)
    return high, tl.where(x == high, 0.0, x - high)  # an infinity has no rest


@triton.jit
def _accumulate(
    entries: tl.tensor, values: tl.tensor, total: tl.tensor, GAUSSIAN: tl.constexpr, TF32: tl.constexpr
) -> tl.tensor:
    """``total + entries @ values``. A float32 is three bfloat16s, so tensor cores can keep all its digits."""
    if _no_tensor_cores():
        total = _dot(entries, values, total, total.dtype)
    elif values.dtype != tl.float32 or TF32:
        total = _dot(entries, values, total, values.dtype, TF32)
    else:
        v1, v2 = _split(values)
        v2, v3 = _split(v2)
        part = tl.zeros_like(total)  # tensor cores truncate, so the long sum is kept outside them
        if GAUSSIAN:
            entries, e2 = _split(entries)
            e2, e3 = _split(e2)
            part = _dot(e2, v1, _dot(e2, v2, _dot(e3, v1, part, tl.bfloat16), tl.bfloat16), tl.bfloat16)
        total += _dot(entries, v1, _dot(entries, v2, _dot(entries, v3, part, tl.bfloat16), tl.bfloat16), tl.bfloat16)
    return total


@triton.jit(do_not_specialize=["purpose", "parts"])
def _project(
    seed: tl.tensor, purpose: tl.tensor, rows: tl.tensor, scale: tl.float64, KIND: tl.constexpr,
    x: tl.tensor, x_strides: tl.tuple, out: tl.tensor, out_strides: tl.tuple,
    start: tl.tensor, length: tl.tensor, lines: tl.tensor, parts: tl.tensor, part_stride: tl.tensor,
    ROWS: tl.constexpr, LINES: tl.constexpr, TF32: tl.constexpr,
) -> None:  # fmt: skip
    """Each of ``parts`` programs takes its share of the strips, and writes a sum of its own."""
    tile, panel, rest = locate(tl.cdiv(rows, ROWS), tl.cdiv(lines, LINES))
    group, part = rest // parts, rest % parts
    row, line = tile * ROWS + tl.arange(0, ROWS), panel * LINES + tl.arange(0, LINES)[None, :]
    key, total = hashing.purpose_key(seed, purpose), widen(tl.zeros((ROWS, LINES), x.dtype.element_ty))
    strip = start // COLUMNS + part
    while strip * COLUMNS - start < length:
        position = strip * COLUMNS - start + tl.arange(0, COLUMNS)[:, None]
        inside = (position >= 0) & (position < length) & (line < lines)
        values = tl.load(at(x, x_strides, group, position, line), inside, other=0.0)
        total = _accumulate(_tile(key, row, strip, rows, KIND, total.dtype), values, total, KIND[0], TF32)
        strip += parts
    pointers = at(out + part * part_stride, out_strides, group, row[:, None], line)
    tl.store(pointers, total * tl.full((), scale, total.dtype), (row[:, None] < rows) & (line < lines))


@triton.jit(do_not_specialize=["purpose", "strips"])
def _lift(
    seed: tl.tensor, purpose: tl.tensor, rows: tl.tensor, scale: tl.float64, KIND: tl.constexpr,
    y: tl.tensor, y_strides: tl.tuple, out: tl.tensor, out_strides: tl.tuple,
    start: tl.tensor, length: tl.tensor, lines: tl.tensor, strips: tl.tensor,
    ROWS: tl.constexpr, LINES: tl.constexpr, TF32: tl.constexpr,
) -> None:  # fmt: skip
    """The adjoint: a program takes one strip, and every row."""
    tile, panel, group = locate(strips, tl.cdiv(lines, LINES))
    strip, line = start // COLUMNS + tile, panel * LINES + tl.arange(0, LINES)[None, :]
    key, total = hashing.purpose_key(seed, purpose), widen(tl.zeros((COLUMNS, LINES), y.dtype.element_ty))
    first = tl.zeros((), tl.int64)
    while first < rows:
        row = first + tl.arange(0, ROWS)
        values = tl.load(at(y, y_strides, group, row[:, None], line), (row[:, None] < rows) & (line < lines), other=0.0)
        total = _accumulate(_tile(key, row, strip, rows, KIND, total.dtype).T, values, total, KIND[0], TF32)
        first += ROWS
    position = strip * COLUMNS - start + tl.arange(0, COLUMNS)[:, None]
    inside = (position >= 0) & (position < length) & (line < lines)
    tl.store(at(out, out_strides, group, position, line), total * tl.full((), scale, total.dtype), inside)


def _largest_tile(itemsize: int, gaussian: bool, adjoint: bool) -> tuple[int, int]:
    """Its rows and lines. Larger ones spill registers on some target."""
    if itemsize == 8:
        return 16, 16
    if _no_tensor_cores():
        return 32, 32
    if itemsize == 4:
        return 16 if gaussian and adjoint else 32, 64
    return 32 if adjoint else 64, 64


def dense(x: Tensor, out: Tensor, seed: Tensor, plan: Dense, start: int, adjoint: bool) -> None:
    length = (out if adjoint else x).shape[1]
    if x.itemsize >= 4 and x.shape[0] * x.shape[2] >= BLAS_LINES and worth_keeping(plan, start, length, x.dtype):
        return multiply(x, out, matrix(seed, plan, length, x.dtype), adjoint)
    x, out = lines_last(x, out)
    groups, _, lines = x.shape
    tf32 = x.dtype == torch.float32 and torch.backends.cuda.matmul.fp32_precision == "tf32"
    depth, most = _largest_tile(x.itemsize, plan.gaussian, adjoint)
    width = max(fit(lines, most), 16)
    panels, strips = groups * ceil_div(lines, width), ceil_div(start % COLUMNS.value + length, COLUMNS.value)
    named = (seed, plan.purpose, plan.out_features, plan.scale, (plan.gaussian, plan.independence), x, strides_of(x))
    tiling = (depth, width, tf32)
    if adjoint:
        return launch(_lift, panels * strips, *named, out, strides_of(out), start, length, lines, strips, *tiling)
    tiles = panels * ceil_div(plan.out_features, depth)
    parts = max(min(2 * FULL_GPU // tiles, strips // 8), 1)
    sums = out[None] if parts == 1 else x.new_empty(parts, *out.shape, dtype=wide(x.dtype))
    launch(
        _project, tiles * parts, *named, sums, strides_of(sums[0]), start, length, lines, parts, sums.stride(0), *tiling
    )
    if parts > 1:
        out.copy_(sums.sum(0))
