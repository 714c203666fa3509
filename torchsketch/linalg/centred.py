"""A matrix less the mean of its rows. That is never made, so sparse data stays sparse."""

import functools
from collections.abc import Iterator

import torch
from torch import Tensor

from ..kernels.tiles import TILE
from .numerics import precise, require_finite
from .operand import Operand

HARMLESS_MEAN = 100  # times the total variance: subtracting a mean of this square after a product costs one digit


class Centred:
    """``mean`` and ``total``, the sum of all centred squares, are in float64."""

    def __init__(self, X: Tensor) -> None:
        self.X, self.shift = X, X.new_zeros(X.shape[1]) if not X.is_sparse else X.values().new_zeros(X.shape[1])
        self.mean, self.total = self._sparse_moments() if X.is_sparse else self._dense_moments()
        require_finite("X", self.total)
        self.rest = self.mean - self.shift  # what products have still to subtract
        self.whole = Operand(self.X) if X.is_sparse or not self.shift.any() else None

    def _dense_moments(self) -> tuple[Tensor, Tensor]:
        """A first guess at the mean is subtracted from each tile, which takes the large part out exactly."""
        self.shift = precise(self.X[:: max(len(self.X) // 256, 1)]).mean(0).to(self.X.dtype)
        sums, squares = torch.zeros_like(precise(self.shift)), precise(self.shift).real.new_zeros(())
        for tile in self.tiles():
            sums += tile.sum(0)
            squares += precise(torch.linalg.vector_norm(tile, dim=1)).square().sum()
        mean, total = self.shift + sums / len(self.X), squares - sums.abs().square().sum() / len(self.X)
        if mean.abs().square().sum() * len(self.X) <= HARMLESS_MEAN * total:
            self.shift = torch.zeros_like(self.shift)
        return mean, total.clamp(min=0)

    def _sparse_moments(self) -> tuple[Tensor, Tensor]:
        """Only a column with no zero can have a mean far above its spread, and it can be centred where it is."""
        (n, d), column, values = self.X.shape, self.X.indices()[1], precise(self.X.values())
        counts, mean = column.bincount(minlength=d), values.new_zeros(d).index_add_(0, column, values) / n
        mean += values.new_zeros(d).index_add_(0, column, values - mean[column]) / n * (counts == n)
        total = (values - mean[column]).abs().square().sum() + ((n - counts) * mean.abs().square()).sum()
        self.shift = mean * (counts == n)
        self.X = torch.sparse_coo_tensor(
            self.X.indices(), values - self.shift[column], (n, d), is_coalesced=True, check_invariants=False
        )
        return mean, total

    def tiles(self, dtype: torch.dtype | None = None) -> Iterator[Tensor]:
        """Dense rows, less the shift."""
        shifted = bool(self.shift.any())
        for rows in self.X.split(max(TILE // 8 // self.X.shape[1], 256)):
            yield rows.to(dtype) - self.shift if shifted else rows.to(dtype)

    def gram(self, dtype: torch.dtype) -> Tensor:
        """Of the centred columns of a dense matrix, from products in ``dtype``."""
        total = functools.reduce(torch.add, (precise(tile.mH @ tile) for tile in self.tiles(dtype)))
        return total - len(self.X) * self.rest.conj()[:, None] * self.rest

    def times(self, v: Tensor) -> Tensor:
        v = v.to(self.X.dtype)
        found = self.whole.times(v) if self.whole else torch.cat([tile @ v for tile in self.tiles()])
        return found.sub_((self.rest @ precise(v)).to(v.dtype))

    def adjoint_times(self, y: Tensor) -> Tensor:
        y = y.to(self.X.dtype)
        if self.whole:
            found = precise(self.whole.adjoint_times(y))
        else:
            pairs = zip(self.tiles(), y.split(max(TILE // 8 // self.X.shape[1], 256)), strict=True)
            found = functools.reduce(torch.add, (precise(tile.mH @ part) for tile, part in pairs))
        return found.addr_(self.rest.conj(), precise(y.sum(0)), alpha=-1)
