"""Solvers that see each entry of a matrix once, in any order."""

import copy
import math
from typing import Any, Self

import torch
from torch import Tensor

from ..arguments import integer, real, seed_or_random
from ..kernels.tiles import TILE, spans
from ..sketches.base import Sketch
from ..sketches.seeded import Device, child_seed
from ..state import LinearState, finite, in_range
from ..streaming import add_block, add_slices
from .common import SketchChoice, build
from .factor import Factor, rows_for
from .least_squares import LstsqResult
from .low_rank import SVD, orthonormal


class MatrixStream(LinearState):
    """A matrix that starts at zero and is only ever added to. A bad update is refused whole."""

    n_rows: int
    n_cols: int

    def _add_dense(self, block: Tensor, row: int, col: int) -> None:
        raise NotImplementedError

    def _add_entries(self, rows: Tensor, cols: Tensor, values: Tensor) -> None:
        raise NotImplementedError

    def _checked(self, name: str, block: Tensor, row: int, col: int, width: int) -> Tensor:
        block, row, col = finite(name, block, self.device), integer("row", row, 0), integer("col", col, 0)
        if block.ndim != 2 or row + len(block) > self.n_rows or col + block.shape[1] > width:
            raise ValueError(
                f"{name} of shape {tuple(block.shape)} at ({row}, {col}) does not fit in ({self.n_rows}, {width})"
            )
        return block

    def _add(self, block: Tensor, row: int, col: int) -> None:
        self._make_room(self.sums.shape, block.is_complex())
        if block.layout != torch.strided:
            block = block.to_sparse_coo().coalesce()
            self._add_entries(block.indices()[0] + row, block.indices()[1] + col, block.values())
        elif block.numel():
            self._add_dense(block, int(row), int(col))

    def _update(self, rows: Any, cols: Any, values: Any, first: int, width: int) -> Self:
        rows, cols = in_range("rows", rows, self.n_rows, self.device), in_range("cols", cols, width, self.device)
        values = finite("values", values, self.device)
        if not rows.shape == cols.shape == values.shape:
            raise ValueError(
                f"rows, cols and values need one shape, got {[tuple(t.shape) for t in (rows, cols, values)]}"
            )
        self._make_room(self.sums.shape, values.is_complex())
        self._add_entries(rows.flatten(), cols.flatten() + first, values.flatten())
        return self

    def add(self, block: Tensor, row: int = 0, col: int = 0) -> Self:
        """Add a dense or sparse block, such as some rows or some columns, whose corner is at ``(row, col)``."""
        self._add(self._checked("block", block, row, col, self.n_cols), row, col)
        return self

    def update(self, rows: Any, cols: Any, values: Any) -> Self:
        """``A[rows[i], cols[i]] += values[i]`` for each ``i``."""
        return self._update(rows, cols, values, 0, self.n_cols)


class StreamingLstsq(MatrixStream):
    """Least squares in one pass, with a residual within ``1 + eps`` of the least, except with chance ``delta``.

    Args:
        n_targets: The columns of ``b``. By default it is a vector.

    >>> A, x = torch.randn(10_000, 3), torch.tensor([1.0, 2.0, 3.0])
    >>> solver = ts.linalg.StreamingLstsq(10_000, 3, eps=0.1)
    >>> for start in range(0, 10_000, 2500):
    ...     _ = solver.add_rows(A[start : start + 2500], A[start : start + 2500] @ x, start)
    >>> solver.solve().solution.round(decimals=3)
    tensor([1., 2., 3.], dtype=torch.float64)
    """

    def __init__(
        self,
        n_rows: int,
        n_cols: int,
        *,
        eps: float,
        delta: float = 0.01,
        n_targets: int | None = None,
        seed: int | None = None,
        sketch: SketchChoice = None,
        device: Device = None,
    ) -> None:
        n_rows, n_cols = integer("n_rows", n_rows), integer("n_cols", n_cols)
        n_targets = None if n_targets is None else integer("n_targets", n_targets)
        rows, sparsity = rows_for(n_cols, real("eps", eps), real("delta", delta, 0, 1))
        S = copy.deepcopy(build(sketch, n_rows, rows, seed, device, sparsity)).to(device)
        shape = (n_cols + (n_targets or 1), S.out_features)  # of the transpose of S @ [A b]
        super().__init__(shape, S.seed, S.device, n_rows=n_rows, n_cols=n_cols, n_targets=n_targets)
        self.n_rows, self.n_cols, self.n_targets, self.sketch = n_rows, n_cols, n_targets, S

    def _add_dense(self, block: Tensor, row: int, col: int) -> None:
        add_block(self.sketch, self.sums[col : col + block.shape[1]], block.T, row)

    def _add_entries(self, rows: Tensor, cols: Tensor, values: Tensor) -> None:
        self.sketch._add_entries(self.sums, cols, rows, values)

    def _checked_target(self, b: Tensor, row: int) -> Tensor:
        b, width = finite("b", b, self.device).to_dense(), self.n_targets or 1
        b = self._checked("b", b[:, None] if b.ndim == 1 else b, row, 0, width)
        if b.shape[1] != width:
            raise ValueError(f"b needs n_targets={width} columns, got shape {tuple(b.shape)}")
        return b

    def add_target(self, b: Tensor, row: int = 0) -> Self:
        """Add to the rows of ``b`` from ``row`` on."""
        self._add(self._checked_target(b, row), row, self.n_cols)
        return self

    def add_rows(self, A: Tensor, b: Tensor, row: int = 0) -> Self:
        """Add whole rows of both ``A`` and ``b``, from ``row`` on."""
        A, b = self._checked("A", A, row, 0, self.n_cols), self._checked_target(b, row)
        if A.shape != (len(b), self.n_cols):
            raise ValueError(f"{len(b)} rows of b need A of shape {(len(b), self.n_cols)}, got {tuple(A.shape)}")
        self._add(A, row, 0)
        self._add(b, row, self.n_cols)
        return self

    def update_target(self, rows: Any, values: Any, cols: Any = None) -> Self:
        """``b[rows[i]] += values[i]`` for each ``i``. With several targets, ``cols`` says which."""
        if cols is None and (self.n_targets or 1) > 1:
            raise ValueError(f"with n_targets={self.n_targets}, give cols")
        cols = torch.zeros_like(torch.as_tensor(rows)) if cols is None else cols
        return self._update(rows, cols, values, self.n_cols, self.n_targets or 1)

    def solve(self, ridge: float = 0.0) -> LstsqResult:
        """The solution for the updates so far. More may follow."""
        factor = Factor(
            self.sums[: self.n_cols].T, self.sums[self.n_cols :].T, 0.0 if ridge == 0 else real("ridge", ridge)
        )
        x = factor.shortest(factor.solution)
        return LstsqResult(x if self.n_targets else x[:, 0], 0, True, factor.rank, self.sketch.out_features)


class StreamingSVD(MatrixStream):
    """A low-rank SVD in one pass, from Tropp, Yurtsever, Udell and Cevher's three sketches.

    Args:
        eps: Aim for a Frobenius error within ``1 + eps`` of the best, with ``(2 * rank + 4) / eps`` more
            directions than ``rank``. By default there are ``4 * rank + 1`` in all.

    >>> A = torch.randn(500, 5) @ torch.randn(5, 300)
    >>> solver = ts.linalg.StreamingSVD(500, 300, 5)
    >>> U, s, V = solver.add(A[:200]).add(A[200:], row=200).solve()
    >>> torch.allclose((U * s @ V.mH).float(), A, atol=1e-3)
    True
    """

    def __init__(
        self,
        n_rows: int,
        n_cols: int,
        rank: int,
        *,
        eps: float | None = None,
        seed: int | None = None,
        sketch: SketchChoice = None,
        device: Device = None,
    ) -> None:
        m, n = integer("n_rows", n_rows), integer("n_cols", n_cols)
        rank, seed = integer("rank", rank, 1, min(m, n)), seed_or_random(seed)
        if isinstance(sketch, Sketch):
            raise TypeError(
                f"StreamingSVD needs four sketches, so pass the class {type(sketch).__name__}, not an instance"
            )
        k = 4 * rank + 1 if eps is None else rank + math.ceil((2 * rank + 4) / real("eps", eps))
        sizes = ((m, k), (n, k), (m, 2 * k + 1), (n, 2 * k + 1))
        sketches = [build(sketch, *size, child_seed(seed, number), device) for number, size in enumerate(sizes)]
        a, b, c, d = (S.out_features for S in sketches)
        super().__init__((n * a + m * b + c * d,), seed, device, n_rows=m, n_cols=n, rank=rank)
        self.n_rows, self.n_cols, self.rank, self._shapes = m, n, rank, ((n, a), (m, b), (c, d))
        self.left, self.right, self.core_left, self.core_right = sketches

    def _parts(self) -> list[Tensor]:
        """``(left @ A).T``, ``A @ right.T`` and ``core_left @ A @ core_right.T``: views of the one flat tensor."""
        parts = self.sums.split([math.prod(shape) for shape in self._shapes])
        return [part.view(shape) for part, shape in zip(parts, self._shapes, strict=True)]

    def _add_dense(self, block: Tensor, row: int, col: int) -> None:
        (height, width), (corange, span, core) = block.shape, self._parts()
        add_block(self.left, corange[col : col + width], block.T, row)
        add_block(self.right, span[row : row + height], block, col)
        if height < width:  # the longer side first
            add_block(self.core_left, core.T, self.core_right._along(block, 1, col).T, row)
        else:
            add_block(self.core_right, core, self.core_left._along(block, 0, row), col)

    def _add_entries(self, rows: Tensor, cols: Tensor, values: Tensor) -> None:
        corange, span, core = self._parts()
        self.left._add_entries(corange, cols, rows, values)
        self.right._add_entries(span, rows, cols, values)
        distinct, place = cols.unique(return_inverse=True)
        for some in spans(len(distinct), TILE // len(core)):
            mine = (place >= some.start) & (place < some.stop)
            columns = core.new_zeros(some.stop - some.start, len(core))
            self.core_left._add_entries(columns, place[mine] - some.start, rows[mine], values[mine])
            add_slices(self.core_right, core, distinct[some], columns.T)

    def solve(self) -> SVD:
        """``U, s, V`` for the updates so far. More may follow."""
        corange, span, core = self._parts()
        Q, P = orthonormal(span), orthonormal(corange)  # A is about Q C P^T, for a small C
        C = torch.linalg.pinv(self.core_left._along(Q, 0)) @ core @ torch.linalg.pinv(self.core_right._along(P, 0)).T
        U, s, Vh = torch.linalg.svd(C, full_matrices=False)
        return Q @ U[:, : self.rank], s[: self.rank], (P @ Vh[: self.rank].T).conj().resolve_conj()
