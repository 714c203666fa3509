"""Kernels made of other kernels. A tile of lines goes through every stage in the wide dtype."""

from types import ModuleType

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..kernels import reference
from ..kernels.plans import Chain, Dense, Hadamard, Purpose, Rotation
from ..kernels.tiles import TILE, line_tiles, spans, wide

CPU_TILE = 1 << 19  # elements: they stay in cache from one stage to the next


def _tiles(x: Tensor, width: int) -> list[tuple[slice, slice, slice]]:
    """Lines that lie side by side are taken together, so that whole cache lines are read."""
    lines = max((CPU_TILE if x.is_cpu else TILE) // width, min(x.shape[2], 16, 4 * TILE // width))
    return list(line_tiles(x, lines))


def _rows(stage: Hadamard | Dense) -> int:
    return stage.out_features if isinstance(stage, Dense) else stage.samples or stage.size


def _run_stages(
    kernels: ModuleType, x: Tensor, seed: Tensor, stages: list, start: int, length: int, adjoint: bool
) -> Tensor:
    """Apply a list of plans, of which the first takes ``length`` columns from ``start`` on."""
    columns = [(start, length), *((0, _rows(stage)) for stage in stages)]
    steps = list(zip(stages, columns, strict=False))
    for stage, (first, count) in reversed(steps) if adjoint else steps:
        out = x.new_empty(len(x), count if adjoint else _rows(stage), x.shape[2])
        kernel = kernels.dense.dense if isinstance(stage, Dense) else kernels.hadamard.hadamard
        kernel(x, out, seed, stage, first, adjoint)
        x = out
    return x


def chain(kernels: ModuleType, x: Tensor, out: Tensor, seed: Tensor, plan: Chain, start: int, adjoint: bool) -> None:
    stages, length = plan.stages, (out if adjoint else x).shape[1]
    first = stages[0]
    padded = isinstance(first, Hadamard) and not first.samples  # such a plan takes whole lines only
    for tile in _tiles(x, max(length, _rows(first))):
        part = x[tile].to(wide(x.dtype))
        if not padded:
            out[tile] = _run_stages(kernels, part, seed, stages, start, length, adjoint)
        elif adjoint:
            out[tile] = _run_stages(kernels, part, seed, stages, 0, _rows(first), True)[:, start : start + length]
        else:
            part = pad(part, (0, 0, start, _rows(first) - start - length))
            out[tile] = _run_stages(kernels, part, seed, stages, 0, _rows(first), False)


def columns(kernels: ModuleType, seed: Tensor, plan: Chain, index: Tensor, dtype: torch.dtype) -> Tensor:
    """The first stage's columns have a formula, so only the later stages run."""
    first, *later = plan.stages
    if isinstance(first, Dense):
        return reference.dense.columns(seed, first, index, dtype)
    found = index.new_empty(len(index), plan.out_features, dtype=dtype)
    for span in spans(len(index), TILE // first.samples):
        part = reference.hadamard.columns(seed, first, index[span], dtype)
        found[span] = _run_stages(kernels, part[..., None], seed, later, 0, first.samples, False)[..., 0]
    return found


def rotation(
    kernels: ModuleType, x: Tensor, out: Tensor, seed: Tensor, plan: Rotation, start: int, adjoint: bool
) -> None:
    """Two rounds, each a signed Hadamard transform of the first, then the last, power-of-two window."""
    d, length = plan.features, (out if adjoint else x).shape[1]
    size, evens = 1 << (d.bit_length() - 1), (d + 1) // 2
    offsets = sorted({0, d - size})

    def mix(z: Tensor, turn: int) -> Tensor:
        for offset in reversed(offsets) if adjoint else offsets:
            stage = Hadamard(size, size**-0.5, Purpose.ROTATION.stage(2 * turn + bool(offset)))
            window, rest = slice(offset, offset + size), slice(0, offset) if offset else slice(size, d)
            mixed = torch.empty_like(z)
            kernels.hadamard.hadamard(z[:, window], mixed[:, window], seed, stage, 0, adjoint)
            mixed[:, rest] = z[:, rest]
            z = mixed
        return z

    # Windows can overlap in one coordinate only, so the evens go before the odds between the rounds.
    for tile in _tiles(x, d):
        z = x[tile].to(wide(x.dtype))
        if adjoint:
            z = mix(z, 1)
            dealt = torch.empty_like(z)
            dealt[:, 0::2], dealt[:, 1::2] = z[:, :evens], z[:, evens:]
            out[tile] = mix(dealt, 0)[:, start : start + length]
        else:
            z = mix(z if length == d else pad(z, (0, 0, start, d - start - length)), 0)
            out[tile] = mix(torch.cat([z[:, 0::2], z[:, 1::2]], 1), 1)
