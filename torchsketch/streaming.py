"""The sketch of a vector or matrix that arrives as updates."""

import copy
from typing import Any, Self

import torch
from torch import Tensor

from .arguments import integer
from .kernels.tiles import TILE, spans
from .sketches.base import Sketch
from .sketches.coordinates import coordinates, lines_and_columns
from .sketches.sparse import HashedSketch
from .state import MOST_AXES, LinearState, finite, in_range


def add_slices(sketch: Sketch, sums: Tensor, index: Tensor, values: Tensor) -> None:
    """Add the sketch of a matrix whose columns ``index`` are ``values`` to ``sums``. Both have a row for each line."""
    lines = torch.arange(len(values), device=sums.device)
    for span in spans(len(index), TILE // len(values)):
        part = values[:, span]
        sketch._add_entries(
            sums, lines.repeat_interleave(part.shape[1]), index[span].repeat(len(lines)), part.flatten()
        )


def add_block(sketch: Sketch, sums: Tensor, block: Tensor, start: int) -> None:
    """Add the sketch of a dense ``(lines, length)`` block to ``sums``."""
    length = block.shape[1]
    if isinstance(sketch, HashedSketch) and 16 * length * sketch._plan.blocks < sketch.out_features:
        add_slices(sketch, sums, torch.arange(start, start + length, device=sums.device), block)  # touches few buckets
    else:
        sums += sketch._along(block, 1, start)


class RunningSketch(LinearState):
    """Keeps ``sketch(x)`` while ``x`` changes by additions, in float64. It stores a copy of the sketch.

    Args:
        batch_shape: The axes of ``x`` other than the sketch's ``dim``. By default the first update sets them.

    >>> stream = ts.RunningSketch(ts.CountSketch(2**40, 64, seed=0))
    >>> _ = stream.update([7, 2**39, 7], [1.0, 5.0, -1.0])
    >>> stream.value.norm()
    tensor(5., dtype=torch.float64)
    """

    def __init__(self, sketch: Sketch, batch_shape: tuple[int, ...] | None = None) -> None:
        if not isinstance(sketch, Sketch):
            raise TypeError(f"sketch must be a torchsketch.Sketch, got {type(sketch).__name__}")
        # The sums are (*batch, out_features). Shape (0,) stands for a batch that is not known yet.
        shape = (
            (0,) if batch_shape is None else (*(integer("batch_shape", n) for n in batch_shape), sketch.out_features)
        )
        super().__init__(shape, sketch.seed, sketch.device)
        self.sketch = copy.deepcopy(sketch)

    def _can_load(self, shape: tuple[int, ...]) -> bool:
        return shape == (0,) or shape[-1:] == (self.sketch.out_features,)

    def _fits(self, shape: tuple[int, ...]) -> bool:
        return self.sums.shape in (shape, (0,))

    def _lines(self, batch: tuple[int, ...], values: Tensor) -> Tensor:
        """The sums as ``(lines, out_features)``. This is the last check of an update, and its first effect."""
        shape = (*batch, self.sketch.out_features)
        if not self._fits(shape) or 0 in batch or len(batch) >= MOST_AXES:
            raise ValueError(f"the update has batch axes {tuple(batch)}, and the stream {tuple(self.sums.shape[:-1])}")
        self._make_room(shape, self.sketch._result_dtype(values.dtype).is_complex)
        return self.sums.view(-1, shape[-1])

    def update(self, indices: Any, values: Any) -> Self:
        """Add ``values`` at ``indices``, which may repeat. A negative value deletes.

        Indices of shape ``(n,)`` run along the sketch's ``dim``, as in ``Tensor.index_add_``. Indices of
        shape ``(x.ndim, n)`` name single entries, as in a COO tensor, once the batch axes are known.
        """
        indices, values = torch.as_tensor(indices), finite("values", values, self.device).to_dense()
        if indices.ndim == 2:
            return self._update_entries(indices, values)
        indices = torch.atleast_1d(in_range("indices", indices, self.sketch.in_features, self.device))
        values = values.expand(indices.shape) if values.ndim == 0 else values
        if indices.ndim != 1:
            raise ValueError(f"indices must have shape (n,) or (axes, n), got {tuple(indices.shape)}")
        values = values.movedim(self.sketch._axis(values, len(indices), "len(indices)"), -1)
        sums = self._lines(values.shape[:-1], values)
        add_slices(self.sketch, sums, indices, values.reshape(len(sums), len(indices)))
        return self

    def _update_entries(self, indices: Tensor, values: Tensor) -> Self:
        batch = self.sums.shape[:-1]
        if len(indices) != len(batch) + 1 or values.shape != indices.shape[1:]:
            raise ValueError(
                f"with batch_shape={tuple(batch)}, entries need indices ({len(batch) + 1}, n) and values (n,), "
                f"got {tuple(indices.shape)} and {tuple(values.shape)}"
            )
        dim = self.sketch._axis(self.sums)
        shape = (*batch[:dim], self.sketch.in_features, *batch[dim:])
        checked = [in_range(f"indices[{axis}]", indices[axis], size, self.device) for axis, size in enumerate(shape)]
        self.sketch._add_entries(
            self._lines(batch, values), *lines_and_columns(torch.stack(checked), shape, dim), values
        )
        return self

    def add(self, block: Tensor, start: int = 0) -> Self:
        """Add a dense or sparse block that begins at ``start`` along the sketch's ``dim``."""
        block = finite("block", block, self.device)
        dim, start = self.sketch._block_axis(block, start), int(start)
        sums = self._lines(block.shape[:dim] + block.shape[dim + 1 :], block)
        if block.layout == torch.strided:
            add_block(self.sketch, sums, block.movedim(dim, -1).reshape(len(sums), block.shape[dim]), start)
        else:
            line, column, value = coordinates(block, dim)
            self.sketch._add_entries(sums, line, column + start, value)
        return self

    @property
    def value(self) -> Tensor:
        """A copy of the sketch so far."""
        if not self.sums.numel():
            return self.sums.new_zeros(self.sketch.out_features)
        return self.sums.movedim(-1, self.sketch.dim).clone(memory_format=torch.contiguous_format)
