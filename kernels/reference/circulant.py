"""The partial circulant product on torch.fft, which every back end uses.

Only the first k outputs are wanted, so the input is cut into blocks a few times k long. Each meets
its own stretch of the Gaussian vector in the frequency domain, and their sum is inverted once.
"""

import torch
from torch import Tensor, fft
from torch.nn.functional import pad

from ..plans import Circulant, Purpose, next_power_of_two
from ..tables import cached
from ..tiles import TILE, by_rows, spans, wide
from . import hashing
from .dense import multiply

CPU_TILE = 1 << 20  # elements: a tile and its spectrum stay in cache
KEPT_ROWS, KEPT_ENTRIES = 256, 1 << 18  # up to both, a product with the matrix itself is quicker than FFTs
PURPOSE = Purpose.CIRCULANT.value


def _gaussians(seed: Tensor, plan: Circulant, index: Tensor, dtype: torch.dtype) -> Tensor:
    """The scaled vector ``a``, at indices modulo the width."""
    index = index % plan.in_features
    real = hashing.normals(seed, PURPOSE, 1, index, dtype)
    if plan.form == "real":
        return real * plan.out_features**-0.5
    return torch.complex(real, hashing.normals(seed, PURPOSE, 2, index, dtype)) * (2 * plan.out_features) ** -0.5


def _complex_half(plan: Circulant) -> Circulant:
    return Circulant(plan.in_features // 2, plan.out_features // 2, "complex")


def columns(seed: Tensor, plan: Circulant, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Some columns of the matrix, as ``(len(index), out_features)``."""
    if plan.form == "paired":
        half = _complex_half(plan)
        found = columns(seed, half, index % half.in_features, dtype)
        found = torch.where(index[:, None] < half.in_features, found, 1j * found)
        return torch.cat([found.real, found.imag], 1)
    index, row = index[:, None], torch.arange(plan.out_features, device=seed.device)
    return _gaussians(seed, plan, index - row, dtype) * hashing.signs(seed, PURPOSE, 0, index, dtype)


@cached
def _matrix(seed: Tensor, plan: Circulant, dtype: torch.dtype) -> Tensor:
    index = torch.arange(plan.in_features, device=seed.device)
    a = _gaussians(seed, plan, index, dtype)
    return a[index - index[: plan.out_features, None]] * hashing.signs(seed, PURPOSE, 0, index, dtype)


def _sizes(plan: Circulant) -> tuple[int, int]:
    """The length of a block and of its FFT, which has room for k - 1 lags."""
    lags = next_power_of_two(plan.out_features)
    block = max(4 * lags, 1024)
    if plan.in_features > block:
        return block, block + block // 4
    if plan.in_features == next_power_of_two(plan.in_features):
        return plan.in_features, plan.in_features  # the FFT wraps around just as the matrix does
    return plan.in_features, next_power_of_two(plan.in_features + plan.out_features - 1)


@cached
def _tables(seed: Tensor, plan: Circulant, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """The signs and the filters' spectra, a row for each block."""
    block, size = _sizes(plan)
    blocks, real = -(-plan.in_features // block), plan.form == "real"
    signs = seed.new_empty(blocks, block, dtype=dtype)
    spectra = seed.new_empty(blocks, size // 2 + 1 if real else size, dtype=dtype.to_complex())
    position = torch.arange(size, device=seed.device)
    lag = torch.where(position < plan.out_features, position, position - size)
    for span in spans(blocks, CPU_TILE // size):
        first = torch.arange(span.start, span.stop, device=seed.device)[:, None] * block
        signs[span] = hashing.signs(seed, PURPOSE, 0, first + position[:block], dtype)
        spectra[span] = (fft.rfft if real else fft.fft)(_gaussians(seed, plan, first - lag, dtype))
    return signs, spectra


def _paired(x: Tensor, out: Tensor, seed: Tensor, plan: Circulant, start: int, adjoint: bool) -> None:
    """The complex form, with the two halves of a real vector as real and imaginary parts."""
    stop = start + (out if adjoint else x).shape[1]

    def apply(rows: Tensor) -> Tensor:
        z = torch.complex(*(rows if adjoint else pad(rows, (start, plan.in_features - stop))).chunk(2, 1))
        result = z.new_empty(len(z), (plan.in_features if adjoint else plan.out_features) // 2)
        circulant(z[..., None], result[..., None], seed, _complex_half(plan), 0, adjoint)
        halves = torch.cat([result.real, result.imag], 1)
        return halves[:, start:stop] if adjoint else halves

    by_rows(apply, x, out, TILE // plan.in_features)


def circulant(x: Tensor, out: Tensor, seed: Tensor, plan: Circulant, start: int, adjoint: bool) -> None:
    if plan.form == "paired":
        return _paired(x, out, seed, plan, start, adjoint)
    d, k = plan.in_features, plan.out_features
    if plan.form == "real" and k <= KEPT_ROWS and d * k <= KEPT_ENTRIES and (out if adjoint else x).shape[1] == d:
        return multiply(x, out, _matrix(seed, plan, wide(x.dtype)), adjoint)
    transform, invert = (fft.rfft, fft.irfft) if plan.form == "real" else (fft.fft, fft.ifft)
    block, size = _sizes(plan)
    stop = start + (out if adjoint else x).shape[1]
    first, last = start // block, -(-stop // block)
    budget = CPU_TILE if x.is_cpu else 4 * TILE
    # Lines that lie side by side in memory are read together, or each cache line would be fetched many times.
    lines = max(budget // (size * (last - first)), min(x.shape[2], 32, 8 * budget // size), 1)

    def pieces(rows: Tensor) -> list[tuple[Tensor, Tensor, slice, tuple[int, int]]]:
        """For each run of blocks: its signs, its spectra, the columns it takes and their zero padding."""
        signs, spectra = _tables(seed, plan, rows.dtype.to_real())
        found = []
        for span in spans(last - first, budget // (size * len(rows))):
            run = slice(first + span.start, first + span.stop)
            low, high = max(run.start * block, start), min(run.stop * block, stop)
            padding = (low - run.start * block, run.stop * block - high)
            found.append((signs[run], spectra[run], slice(low - start, high - start), padding))
        return found

    def forward(rows: Tensor) -> Tensor:
        total = None
        for signs, spectra, taken, padding in pieces(rows):
            part = pad(rows[:, taken], padding) if any(padding) else rows[:, taken]
            padded = rows.new_empty(len(rows), len(signs), size)
            padded[..., block:].zero_()
            torch.mul(part.unflatten(1, signs.shape), signs, out=padded[..., :block])
            product = transform(padded).mul_(spectra)
            summed = torch.view_as_complex(torch.view_as_real(product).sum(1))  # complex sums are not vectorised
            total = summed if total is None else total.add_(summed)
        return invert(total, size)[:, : plan.out_features]

    def backward(rows: Tensor) -> Tensor:
        spectrum, result = transform(rows, size)[:, None], rows.new_empty(len(rows), stop - start)
        for signs, spectra, taken, (before, after) in pieces(rows):
            part = (invert(spectrum * spectra.conj(), size)[..., :block] * signs).flatten(1)
            result[:, taken] = part[:, before : part.shape[1] - after]
        return result

    by_rows(backward if adjoint else forward, x, out, lines)
