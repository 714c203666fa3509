"""How much a sketch distorts the user's own data. Everything is measured in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from .inputs import floating, is_sparse
from .kernels.tiles import TILE, accumulator_dtype, spans
from .linalg.numerics import noise_level, precise, units
from .sketches.base import Sketch


class Distortion(NamedTuple):
    """Ratios of squared lengths, after the sketch to before it.

    Args:
        worst: The largest distance of a ratio from 1, which is what ``eps`` bounds.
        low: The least ratio.
        high: The largest.
        rms: The root mean square of the distances from 1.

    Example:
        >>> round(ts.pairwise_distortion(ts.RandomRotation(100), torch.randn(5, 100)).high, 6)
        1.0
    """

    worst: float
    low: float
    high: float
    rms: float


def _summarise(low: float, high: float, mean_square: float) -> Distortion:
    return Distortion(max(1 - low, high - 1), low, high, mean_square**0.5)


def _as_rows(name: str, x: Tensor, dim: int) -> Tensor:
    x = precise(x.detach())
    if is_sparse(x) and x.ndim == 2:
        rows = (x.to_sparse_coo() if dim else x.to_sparse_coo().t()).coalesce()
    else:
        rows = x.to_dense().movedim(dim, -1).reshape(-1, x.shape[dim])
    if not (rows.values() if rows.is_sparse else rows).isfinite().all():
        raise ValueError(f"{name} of shape {tuple(x.shape)} holds NaN or infinity")
    return rows


def _squared_distances(rows: Tensor, norms: Tensor, span: slice) -> Tensor:
    """From some rows to all."""
    some = rows.index_select(0, torch.arange(span.start, span.stop, device=rows.device)).to_dense()
    return norms[span, None] + norms - 2 * (rows @ some.mH).T.real


def pairwise_distortion(sketch: Sketch, points: Tensor) -> Distortion:
    """Measure the distortion of the distances between all pairs of points.

    Args:
        sketch: Any sketch.
        points: Dense or sparse, along the sketch's ``dim``. Pairs closer than a millionth of the points' spread
            count as duplicates, and are left out.

    Returns:
        The ratios' range and spread.

    Example:
        >>> S = ts.SparseJL.for_accuracy(5000, eps=0.3, n_points=50, seed=0)
        >>> ts.pairwise_distortion(S, torch.randn(50, 5000)).worst < 0.3
        True
    """
    points = floating("points", points, sketch.device)
    x = _as_rows("points", points, sketch.axis_of(points, sketch.in_features))
    x = x if x.is_sparse else x - x.mean(0)  # so that a common offset does not cancel the digits
    x = x / units(x).max() if len(x) else x  # so that squares neither overflow nor vanish
    y = sketch.partial(x, dim=1)
    x_norms, y_norms = (t.abs().square().sum(1).to_dense() for t in (x, y))
    low, high, squares, count = float("inf"), 0.0, 0.0, 0
    for span in spans(len(x), TILE // max(x.shape)):
        before = _squared_distances(x, x_norms, span)
        apart = before > 1e-12 * (x_norms[span, None] + x_norms)
        ratios = _squared_distances(y, y_norms, span)[apart] / before[apart]
        if len(ratios):
            low, high = min(low, ratios.min().item()), max(high, ratios.max().item())
            squares, count = squares + (ratios - 1).square().sum().item(), count + len(ratios)
    if not count:
        raise ValueError(f"need at least two different points, got shape {tuple(points.shape)}")
    return _summarise(low, high, squares / count)


def subspace_distortion(sketch: Sketch, basis: Tensor) -> Distortion:
    """Measure the distortion of every vector in the span of some vectors.

    Args:
        sketch: Any sketch.
        basis: Vectors along the sketch's ``dim``, or the columns of an ``(in_features, n)`` matrix. They need be
            neither orthogonal nor independent. Half precision is taken at its word, as float32 is.

    Returns:
        The ratios' range and spread.

    Example:
        >>> S = ts.SparseJL.for_accuracy(5000, eps=0.5, subspace_dim=10, seed=0)
        >>> ts.subspace_distortion(S, torch.randn(5000, 10)).worst < 0.5
        True
    """
    basis = floating("basis", basis, sketch.device)
    columns = basis.ndim == 2 and basis.shape[0] == sketch.in_features != basis.shape[1]
    rows = _as_rows("basis", basis, 0 if columns else sketch.axis_of(basis, sketch.in_features)).to_dense()
    rows = rows[rows.any(1)]
    if not len(rows):
        raise ValueError(f"basis of shape {tuple(basis.shape)} spans nothing")
    _, sizes, directions = torch.linalg.svd(rows / units(rows.T)[:, None], full_matrices=False)
    noise = max(noise_level(accumulator_dtype(basis.dtype)), noise_level(rows.dtype, max(rows.shape)))
    directions = directions[sizes > noise * sizes[0]]
    ratios = torch.linalg.svdvals(sketch.partial(directions, dim=1)).square()
    ratios = torch.nn.functional.pad(ratios, (0, len(directions) - len(ratios)))  # too few outputs lose directions
    return _summarise(ratios.min().item(), ratios.max().item(), (ratios - 1).square().mean().item())
