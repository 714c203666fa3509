"""What all sketches share."""

from typing import Any, Self

import torch
from torch import Tensor

from ..arguments import FLOATS, floating, integer, seed_or_random
from ..kernels.tiles import TILE, spans, wide
from ..sizing import Promise
from .coordinates import coordinates
from .seeded import Device, Seeded

DENSE_BYTES = 8 << 30  # the most that `to_dense` and `to_sparse` will allocate


def refuse_huge(what: str, size: int) -> None:
    if size > DENSE_BYTES:
        raise ValueError(
            f"{what} would take {size / 2**30:,.0f} GiB, over the limit of {DENSE_BYTES >> 30}. "
            "Apply the sketch instead"
        )


class Sketch(Seeded):
    """A linear map from ``in_features`` to ``out_features`` coordinates, named by a seed.

    Every sketch takes these keywords:

    Args:
        seed: An integer in ``[0, 2**64)``. ``None`` draws one from PyTorch's generator.
        dim: The axis to reduce. The others are the batch.
        device: Where the seed is kept.

    >>> S = ts.SparseJL(1000, 64, seed=0)
    >>> x = torch.randn(5, 1000)
    >>> S(x).shape
    torch.Size([5, 64])
    >>> torch.allclose(S(x), x @ S.to_dense().T, atol=1e-4)
    True
    """

    def __init__(
        self, in_features: int, out_features: int, *, seed: int | None, dim: int, device: Device, **options: Any
    ) -> None:
        in_features = integer("in_features", in_features)
        out_features = integer("out_features", out_features, 1, 2**31 - 1)
        super().__init__(seed, device, in_features=in_features, out_features=out_features, **options)
        self.in_features, self.out_features, self.dim = in_features, out_features, integer("dim", dim, -64, 63)

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        """Apply columns ``start:start + length`` along ``dim >= 0``, or their adjoint. A subclass must supply this."""
        raise NotImplementedError

    def _columns(self, index: Tensor, dtype: torch.dtype) -> Tensor | None:
        """Some columns, as ``(len(index), out_features)``, if they have a formula."""
        return None

    @classmethod
    def _sizes(cls, in_features: int, promise: Promise, **keywords: Any) -> dict[str, Any]:
        """The constructor's arguments that keep a promise."""
        raise NotImplementedError

    def _result_dtype(self, dtype: torch.dtype) -> torch.dtype:
        return dtype

    def _axis(self, x: Tensor, expected: int | None = None, name: str = "in_features") -> int:
        shape, dim = x.shape, self.dim
        if not -len(shape) <= dim < len(shape):
            raise ValueError(f"dim={self.dim} is not an axis of an input of shape {tuple(x.shape)}")
        if expected is not None and shape[dim] != expected:
            raise ValueError(
                f"expected {name}={expected} along dim={self.dim}, got {x.shape[self.dim]} in shape {tuple(x.shape)}"
            )
        return dim % len(shape)

    def _block_axis(self, block: Tensor, start: int) -> int:
        dim = self._axis(block)
        start = start if isinstance(start, torch.SymInt) else integer("start", start, 0)
        if start + block.shape[dim] > self.in_features:
            raise ValueError(
                f"a block of {block.shape[dim]} from start={start} ends past in_features={self.in_features}"
            )
        return dim

    def _along(self, x: Tensor, dim: int, start: int = 0) -> Tensor:
        """Sketch a dense or sparse block along any axis."""
        if x.layout == torch.strided:
            return self._multiply(x, dim, start, x.shape[dim], False)
        batch = x.shape[:dim] + x.shape[dim + 1 :]
        line, column, value = coordinates(x, dim)
        sums = value.new_zeros(batch.numel(), self.out_features, dtype=self._result_dtype(wide(x.dtype)))
        self._add_entries(sums, line, column + start, value)
        return sums.view(*batch, self.out_features).movedim(-1, dim).to(self._result_dtype(x.dtype)).contiguous()

    def _add_entries(self, sums: Tensor, line: Tensor, column: Tensor, value: Tensor) -> None:
        """Add each value times its column to its line of ``sums``, which is contiguous or the transpose of that."""
        lines, line = line.unique(return_inverse=True)
        columns, place = column.unique(return_inverse=True)
        value, real = value.to(sums.dtype), sums.dtype.to_real()
        few = len(columns) * self.out_features <= len(lines) * self.in_features
        if few and self._columns(columns[:0], real) is not None:
            for span in spans(len(columns), TILE // 4 // self.out_features):
                mine = (place >= span.start) & (place < span.stop)
                found = self._columns(columns[span], real)
                assert found is not None
                where, size = torch.stack([line[mine], place[mine] - span.start]), (len(lines), len(found))
                part = torch.sparse_coo_tensor(where, value[mine], size, check_invariants=False)
                sums.index_add_(0, lines, torch.sparse.mm(part, found.to(sums.dtype)))
            return
        for span in spans(len(lines), TILE // self.in_features):
            mine = (line >= span.start) & (line < span.stop)
            tile = value.new_zeros(span.stop - span.start, self.in_features)
            tile.view(-1).index_add_(0, (line[mine] - span.start) * self.in_features + column[mine], value[mine])
            sums.index_add_(0, lines[span], self._along(tile, 1))

    def forward(self, x: Tensor) -> Tensor:
        """Turn ``in_features`` into ``out_features`` along ``dim``. The input may be sparse; the result is dense."""
        x = floating("the input", x)
        dim = self._axis(x, self.in_features)
        return self._multiply(x, dim, 0, self.in_features, False) if x.layout == torch.strided else self._along(x, dim)

    def adjoint(self, y: Tensor) -> Tensor:
        """Apply the conjugate transpose, which is not an inverse."""
        y = floating("the input", y)
        dim = self._axis(y, self.out_features, "out_features")
        return self._multiply(y if y.layout == torch.strided else y.to_dense(), dim, 0, self.in_features, True)

    def partial(self, block: Tensor, start: int) -> Tensor:
        """Sketch the vector that holds ``block`` from ``start`` on, and zeros elsewhere. Parts add up.

        >>> S, x = ts.SRHT(100, 16), torch.randn(100)
        >>> torch.allclose(S.partial(x[:30], 0) + S.partial(x[30:], 30), S(x), atol=1e-4)
        True
        """
        block = floating("block", block)
        return self._along(block, self._block_axis(block, start), start)

    def to_dense(self, dtype: torch.dtype | None = None) -> Tensor:
        """The ``(out_features, in_features)`` matrix, on the module's device."""
        dtype = dtype or torch.get_default_dtype()
        if dtype not in FLOATS:
            raise TypeError(f"dtype must be a float or complex dtype, got {dtype}")
        k, d, dtype = self.out_features, self.in_features, self._result_dtype(dtype)
        refuse_huge(f"the {k} x {d} matrix", k * d * dtype.itemsize)
        matrix = torch.empty(k, d, dtype=dtype, device=self.device)
        rows = torch.arange(k, device=self.device)
        for span in spans(k, TILE // max(d, k)):
            units = rows[span, None] == rows
            matrix[span] = self._multiply(units.to(dtype), 1, 0, d, True).conj()
        return matrix

    def reseed(self, seed: int | None = None) -> Self:
        """Switch to the matrix of another seed. A backward pass that is still pending keeps the old one."""
        self._store(seed_or_random(seed), self.device)
        return self

    @classmethod
    def for_accuracy(
        cls,
        in_features: int,
        *,
        eps: float,
        delta: float = 0.01,
        n_points: int | None = None,
        subspace_dim: int | None = None,
        **keywords: Any,
    ) -> Self:
        """A sketch that keeps squared norms within ``1 ± eps``, except with chance ``delta``.

        The promise covers one vector, or all distances among ``n_points``, or every vector of a
        subspace of ``subspace_dim`` dimensions. Other keywords go to the constructor.

        >>> ts.GaussianJL.for_accuracy(100_000, eps=0.1, n_points=1000).out_features
        6460
        """
        in_features = integer("in_features", in_features)
        promise = Promise(eps, delta, n_points, subspace_dim)
        arguments = keywords | cls._sizes(in_features, promise, **keywords)
        if arguments["out_features"] > in_features:
            raise ValueError(
                f"{cls.__name__} needs {arguments['out_features']} outputs for {promise}, which is more than "
                f"in_features={in_features}. Allow a larger eps, or use the data as it is"
            )
        return cls(in_features, **arguments)

    def extra_repr(self) -> str:
        return super().extra_repr() + ("" if self.dim == -1 else f", dim={self.dim}")


def check_whole_line(kind: type, features: int) -> None:
    if features > 2**30:
        raise ValueError(
            f"{kind.__name__} works on whole vectors, and one of {features} features takes "
            f"{4 * features / 2**30:,.0f} GiB. Its limit is 2**30 features; SparseJL has none"
        )


def check_rows(sketch: Sketch, rows: int) -> None:
    if sketch.out_features > rows:
        raise ValueError(
            f"{type(sketch).__name__} on in_features={sketch.in_features} has only {rows} rows to keep, got "
            f"out_features={sketch.out_features}. SparseJL and GaussianJL can widen"
        )
