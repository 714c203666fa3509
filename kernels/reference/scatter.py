"""The hashed scatter behind SparseJL, CountSketch and MaxStable, on torch.sparse."""

import torch
from torch import Tensor

from ..plans import Scatter
from ..tiles import TILE, by_rows, line_tiles, spans, wide
from . import hashing

ENTRIES = 1 << 19  # hashed at a time


def entries(seed: Tensor, plan: Scatter, columns: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The rows and values of the non-zeros in some columns, each ``(blocks, len(columns))``."""
    block = torch.arange(plan.blocks, device=seed.device)[:, None]
    word = hashing.words(seed, plan.purpose, block, columns, plan.independence, plan.blocks)
    size, longer = divmod(plan.out_features, plan.blocks)  # the first blocks have one row more
    if plan.prime:
        bucket = torch.zeros_like(word)
        for digit in reversed(range(plan.digits)):
            bucket = (bucket * block + columns // plan.prime**digit % plan.prime) % plan.prime
    else:
        bucket = word * (size + (block < longer)) >> 32
    values = hashing.sign(word, dtype) * plan.scale
    if plan.p:
        coarse, fine = (hashing.words(seed, plan.purpose, block + n * plan.blocks, columns) for n in (1, 2))
        values *= hashing.exponential(coarse, fine, dtype) ** plan.power
    return block * size + block.clamp(max=longer) + bucket, values


def matrix(seed: Tensor, plan: Scatter, start: int, stop: int, dtype: torch.dtype) -> Tensor:
    """Columns ``start:stop`` as a COO tensor."""
    columns = torch.arange(stop - start, device=seed.device)
    rows, values = entries(seed, plan, columns + start, dtype)
    indices = torch.stack([rows.flatten(), columns.repeat(plan.blocks)])
    return torch.sparse_coo_tensor(indices, values.flatten(), (plan.out_features, stop - start), check_invariants=False)


def scatter(x: Tensor, out: Tensor, seed: Tensor, plan: Scatter, start: int, adjoint: bool) -> None:
    length = (out if adjoint else x).shape[1]

    def multiply(rows: Tensor) -> Tensor:
        result = rows.new_zeros(out.shape[1], len(rows))
        for span in spans(length, ENTRIES // plan.blocks):
            part = matrix(seed, plan, start + span.start, start + span.stop, rows.dtype)
            if adjoint:
                result[span] = torch.sparse.mm(part.t(), rows.T)
            else:
                result += torch.sparse.mm(part, rows.T[span])
        return result.T

    by_rows(multiply, x, out, 4 * TILE // max(length, plan.out_features))


def blocks_of(z: Tensor, blocks: int) -> list[Tensor]:
    """The last axis as ``(count, size)``: the longer blocks if there are any, then the shorter."""
    size, longer = z.shape[-1] // blocks, z.shape[-1] % blocks
    shorter = z[..., longer * (size + 1) :].unflatten(-1, (blocks - longer, size))
    return [z[..., : longer * (size + 1)].unflatten(-1, (longer, size + 1)), shorter] if longer else [shorter]


def peak_rows(z: Tensor, blocks: int) -> Tensor:
    """Where on the last axis each block has its largest magnitude, or a NaN."""
    block = torch.arange(blocks, device=z.device)
    within = torch.cat([part.abs().argmax(-1) for part in blocks_of(z, blocks)], -1)
    return within + block * (z.shape[-1] // blocks) + block.clamp(max=z.shape[-1] % blocks)


def peaks(x: Tensor, values: Tensor, rows: Tensor, seed: Tensor, plan: Scatter) -> None:
    """Write the sum of largest magnitude in each block, and its row: both ``(outer, blocks, inner)``."""
    for tile in line_tiles(x, TILE // 4 // plan.out_features):
        outer, _, inner = x[tile].shape
        sums = x.new_empty(outer, plan.out_features, inner, dtype=wide(x.dtype))
        scatter(x[tile], sums, seed, plan, 0, False)
        rows[tile] = peak_rows(sums.mT, plan.blocks).mT
        values[tile] = sums.gather(1, rows[tile])
