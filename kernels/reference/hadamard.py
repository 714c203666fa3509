"""The Hadamard transform with its signs and row sample."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..plans import Hadamard
from ..tables import cached
from ..tiles import TILE, by_rows, spans
from . import hashing


@cached
def sampled_rows(seed: Tensor, plan: Hadamard) -> Tensor:
    """The rows that a plan keeps: distinct and ascending."""
    if plan.sampler_independence:
        stratum = torch.arange(plan.samples, device=seed.device)
        width = plan.size // plan.samples
        return stratum * width + hashing.words(seed, plan.purpose + 128, 0, stratum, plan.sampler_independence) % width
    # The rows with the smallest draws, read as int64, are a uniform sample, and draws never tie.
    key, best = hashing.lane_key(seed, plan.purpose, 1), seed.new_empty(0)
    for span in spans(plan.size, max(plan.samples, 1 << 18)):
        rows = torch.cat([best, torch.arange(span.start, span.stop, device=seed.device)])
        best = rows[hashing.draw(key, rows).topk(plan.samples, largest=False, sorted=False).indices]
    return best.sort().values


@cached
def column_signs(seed: Tensor, plan: Hadamard) -> Tensor:
    table = seed.new_empty(plan.size, dtype=torch.int8)
    for span in spans(plan.size, TILE):
        index = torch.arange(span.start, span.stop, device=seed.device)
        table[span] = hashing.signs(seed, plan.purpose, 0, index, torch.int8, plan.independence)
    return table


def columns(seed: Tensor, plan: Hadamard, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Some columns of a sampled plan's matrix, as ``(len(index), samples)``."""
    parity = index[:, None] & sampled_rows(seed, plan)
    for shift in (16, 8, 4, 2, 1):
        parity ^= parity >> shift
    signs = hashing.signs(seed, plan.purpose, 0, index, dtype, plan.independence)
    return hashing.sign(parity, dtype) * (signs * plan.scale)[:, None]


def _butterflies(rows: Tensor) -> Tensor:
    for _ in range(rows.shape[1].bit_length() - 1):
        top, bottom = rows.chunk(2, 1)
        rows = torch.stack([top + bottom, top - bottom], 2).flatten(1)  # the top index bit becomes the lowest
    return rows


def hadamard(x: Tensor, out: Tensor, seed: Tensor | None, plan: Hadamard, start: int, adjoint: bool) -> None:
    stop = start + (out if adjoint else x).shape[1]
    signs = 1 if seed is None else column_signs(seed, plan)[start:stop]
    kept = sampled_rows(seed, plan) if seed is not None and plan.samples else slice(None)

    def forward(rows: Tensor) -> Tensor:
        return _butterflies(pad(rows * signs, (start, plan.size - stop)))[:, kept] * plan.scale

    def backward(rows: Tensor) -> Tensor:
        full = rows.new_zeros(len(rows), plan.size)
        full[:, kept] = rows
        return _butterflies(full)[:, start:stop] * signs * plan.scale

    by_rows(backward if adjoint else forward, x, out, TILE // plan.size)
