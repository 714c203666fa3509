"""Rounding rotated vectors to codes, and scoring queries against codes. ``codes.py`` has the layout."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..codes import QUERY_RANGE, ROUNDING, THRESHOLDS, Layout, Metric, Queries
from ..tiles import TILE, product, spans

EXACT_TERMS = 2048  # so many products of a level and a query's integer add up exactly in float32


def _regroup(digits: Tensor, *, bits: int, new_bits: int, count: int) -> Tensor:
    """Read each row as a stream of bits, the lowest first, and cut it into ``count`` digits of another size."""
    old, new = (torch.arange(n, dtype=torch.uint8, device=digits.device) for n in (bits, new_bits))
    stream = (digits[..., None] >> old & 1).flatten(1)
    stream = pad(stream, (0, count * new_bits - stream.shape[1]))
    return (stream.unflatten(1, (count, new_bits)) << new).sum(2, dtype=torch.uint8)


def unpack(codes: Tensor, layout: Layout) -> tuple[Tensor, Tensor]:
    """The levels ``(codes, features)`` and the trailers ``(codes, 3)``, in float32."""
    numbers = _regroup(codes[:, : layout.packed_bytes], bits=8, new_bits=layout.bits, count=layout.features)
    levels = torch.tensor(layout.levels, dtype=torch.float32, device=codes.device)[numbers.int()]
    return levels, codes[:, layout.packed_bytes :].flatten().clone().view(torch.float32).view(-1, 3)


def encode(z: Tensor, centre_products: Tensor, layout: Layout) -> Tensor:
    """The codes of the rows of a contiguous float32 matrix, each with the third number of its trailer."""
    largest = z.abs().amax(1, keepdim=True).clamp(min=torch.finfo(z.dtype).tiny)
    sizes = z.abs() / largest  # so that no square vanishes
    squares = sizes.square().sum(1, keepdim=True)
    unit = (squares / layout.features).sqrt()
    passed = torch.zeros_like(z, dtype=torch.uint8)
    for threshold in THRESHOLDS[layout.bits]:
        passed += sizes > threshold * unit
    numbers = passed + (z < 0).to(torch.uint8) * 2 ** (layout.bits - 1)
    # scale = |z|^2 / <levels, z>
    overlap = (z.new_tensor(layout.levels)[passed.int()] * sizes).sum(1, keepdim=True)
    scale = torch.where(overlap > 0, squares / overlap * largest, 0)
    trailer = torch.cat([scale, squares * largest * largest, centre_products[:, None]], 1)
    packed = _regroup(numbers, bits=layout.bits, new_bits=8, count=layout.packed_bytes)
    return torch.cat([packed, trailer.view(torch.uint8)], 1)


def prepare(rotated: Tensor, queries: Tensor, centre: Tensor) -> tuple[Tensor, Tensor]:
    """The integers and terms of ``Queries``, from contiguous float32 rows before and after centring and rotating."""
    largest = torch.linalg.vector_norm(rotated, torch.inf, 1, keepdim=True)
    step = (largest / QUERY_RANGE).clamp(min=torch.finfo(rotated.dtype).tiny)
    squares, norms = rotated.square().sum(1, keepdim=True), torch.linalg.vector_norm(queries, dim=1, keepdim=True)
    terms = torch.cat([step, squares, product(queries, centre[:, None]), norms], 1)
    return (rotated / step).round().to(torch.int8), terms


def score(queries: Queries, codes: Tensor, layout: Layout, metric: Metric) -> Tensor:
    """The estimates ``(queries, codes)`` in float32. For ``l2`` they are squared distances."""
    step, centred_square, centre_product, norm = queries.terms[..., None].unbind(1)
    integers, found = queries.integers.float(), step.new_empty(len(step), len(codes))
    for span in spans(len(codes), TILE // layout.features):
        levels, trailer = unpack(codes[span], layout)
        scale, square, code_product = trailer.T
        parts = zip(integers.split(EXACT_TERMS, 1), levels.T.split(EXACT_TERMS), strict=True)
        centred = sum(product(a, b).long() for a, b in parts) * step * scale  # <y - c, x - c>
        if metric == Metric.l2:
            found[:, span] = centred_square + square - 2 * centred
            continue
        found[:, span] = centred + code_product + centre_product
        if metric == Metric.cosine:
            found[:, span] *= inverse_norms(square, code_product, queries.centre_square)
            found[:, span] *= torch.where(norm > 0, 1 / norm, 0)
    return found


def inverse_norms(square: Tensor, code_product: Tensor, centre_square: float) -> Tensor:
    """``1 / |x|``, from ``|x|^2 = |x - c|^2 + 2 <c, x - c> + |c|^2``. It is 0 where that is lost in rounding."""
    total = square + 2 * code_product + centre_square
    return torch.where(total > ROUNDING * centre_square, total.rsqrt(), 0)
