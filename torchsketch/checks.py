"""How much a sketch distorts the user's own data. Everything is measured in float64."""

from typing import NamedTuple

import torch
from torch import Tensor

from .arguments import floating
from .kernels.tiles import TILE, spans
from .sketches.base import Sketch


class Distortion(NamedTuple):
    """Ratios of squared lengths, after the sketch to before it."""

    worst: float  # the largest distance of a ratio from 1, which is what `eps` bounds
    low: float
    high: float
    rms: float  # the root mean square of the distances from 1


def _summarise(low: float, high: float, mean_square: float) -> Distortion:
    return Distortion(max(1 - low, high - 1), low, high, mean_square**0.5)


def _as_rows(name: str, x: Tensor, dim: int) -> Tensor:
    x = x.detach().to(torch.promote_types(x.dtype, torch.float64))
    if x.layout != torch.strided and x.ndim == 2:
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
    """The distortion of the distances between all pairs of points, which lie along the sketch's ``dim``.

    Pairs closer than a millionth of the points' spread count as duplicates, and are left out.

    >>> S = ts.SparseJL.for_accuracy(5000, eps=0.3, n_points=50, seed=0)
    >>> ts.pairwise_distortion(S, torch.randn(50, 5000)).worst < 0.3
    True
    """
    points = floating("points", points)
    x = _as_rows("points", points, sketch._axis(points, sketch.in_features))
    x = x if x.is_sparse else x - x.mean(0)  # so that a common offset does not cancel the digits
    y = sketch._along(x, 1)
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
    """The distortion of every vector in the span of some vectors, which lie along the sketch's ``dim``.

    They need be neither orthogonal nor independent. The columns of an ``(in_features, n)`` matrix also do.

    >>> S = ts.SparseJL.for_accuracy(5000, eps=0.5, subspace_dim=10, seed=0)
    >>> ts.subspace_distortion(S, torch.randn(5000, 10)).worst < 0.5
    True
    """
    basis = floating("basis", basis)
    columns = basis.ndim == 2 and basis.shape[0] == sketch.in_features != basis.shape[1]
    rows = _as_rows("basis", basis, 0 if columns else sketch._axis(basis, sketch.in_features)).to_dense()
    rows = rows[rows.any(1)]
    if not len(rows):
        raise ValueError(f"basis of shape {tuple(basis.shape)} spans nothing")
    _, sizes, directions = torch.linalg.svd(rows / rows.norm(dim=1, keepdim=True), full_matrices=False)
    directions = directions[sizes > sizes[0] * 10 * torch.finfo(basis.dtype).eps]
    ratios = torch.linalg.svdvals(sketch._along(directions, 1)).square()
    ratios = torch.nn.functional.pad(ratios, (0, len(directions) - len(ratios)))  # too few outputs lose directions
    return _summarise(ratios.min().item(), ratios.max().item(), (ratios - 1).square().mean().item())
