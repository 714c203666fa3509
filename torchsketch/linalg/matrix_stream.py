"""The updates that the one-pass solvers take."""

from typing import Any, Self

from torch import Tensor

from ..inputs import integer, is_sparse
from ..streaming.state import LinearState, locked
from ..streaming.updates import finite, in_range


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
        self._make_room(self.sums.shape, complex_values=block.is_complex())
        row, col = int(row), int(col)
        if is_sparse(block):
            block = block.to_sparse_coo().coalesce()
            self._add_entries(block.indices()[0] + row, block.indices()[1] + col, block.values())
        elif block.numel():
            self._add_dense(block, row, col)

    def _update(self, rows: Any, cols: Any, values: Any, *, first: int, width: int) -> Self:
        rows, cols = in_range("rows", rows, self.n_rows, self.device), in_range("cols", cols, width, self.device)
        values = finite("values", values, self.device)
        if not rows.shape == cols.shape == values.shape:
            raise ValueError(
                f"rows, cols and values need one shape, got {[tuple(t.shape) for t in (rows, cols, values)]}"
            )
        self._make_room(self.sums.shape, complex_values=values.is_complex())
        self._add_entries(rows.flatten(), cols.flatten() + first, values.flatten())
        return self

    @locked
    def add(self, block: Any, row: int = 0, col: int = 0) -> Self:
        """Add a block to the matrix, such as some rows or some columns.

        Args:
            block: A dense or sparse matrix.
            row: The row of its corner.
            col: The column of its corner.

        Returns:
            This stream.

        Example:
            >>> ts.linalg.StreamingSVD(50, 40, 1).add(torch.ones(2, 8), 10, 20).solve()[1].round()
            tensor([4.], dtype=torch.float64)
        """
        self._add(self._checked("block", block, row, col, self.n_cols), row, col)
        return self

    @locked
    def update(self, rows: Any, cols: Any, values: Any) -> Self:
        """Do ``A[rows[i], cols[i]] += values[i]`` for each ``i``.

        Args:
            rows: Integers. A place may occur more than once.
            cols: Integers of the same shape.
            values: Numbers of the same shape.

        Returns:
            This stream.

        Example:
            >>> ts.linalg.StreamingSVD(50, 40, 1).update([3, 3], [5, 6], [3.0, 4.0]).solve()[1].round()
            tensor([5.], dtype=torch.float64)
        """
        return self._update(rows, cols, values, first=0, width=self.n_cols)
