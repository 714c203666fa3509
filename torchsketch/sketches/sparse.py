"""Sketches with a few hashed non-zeros in each column."""

import itertools
import math
from typing import Any

import torch
from torch import Tensor

from .. import ops, sizing
from ..arguments import choice, integer
from ..kernels.plans import Purpose, Scatter
from ..kernels.tiles import spans, wide
from .base import Sketch, refuse_huge
from .independence import check_independence
from .seeded import Device

ENTRIES = 1 << 18  # hashed at a time: they stay in cache


class HashedSketch(Sketch):
    """The output is cut into blocks, and each input goes to one hashed bucket of each."""

    _plan: Scatter

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        return ops.scatter(x, self.seed_state, dim, start, length, adjoint, *self._plan)

    def _add_entries(self, sums: Tensor, line: Tensor, column: Tensor, value: Tensor) -> None:
        for span in spans(len(column), (ENTRIES if sums.is_cpu else 16 * ENTRIES) // self._plan.blocks):
            rows, weights = ops.entries(self.seed_state, self._plan, column[span], sums.dtype.to_real())
            places = rows.mul_(sums.stride(1)).add_(line[span] * sums.stride(0)).flatten()
            sums.as_strided((sums.numel(),), (1,)).index_add_(
                0, places, (weights * value[span]).flatten().to(sums.dtype)
            )

    def to_sparse(self, dtype: torch.dtype | None = None) -> Tensor:
        """The ``(out_features, in_features)`` matrix as a coalesced COO tensor.

        >>> ts.SparseJL(1000, 64, sparsity=4).to_sparse().values().shape
        torch.Size([4000])
        """
        dtype, count = dtype or torch.get_default_dtype(), self._plan.blocks * self.in_features
        refuse_huge(f"a matrix of {count} non-zeros", count * (16 + dtype.itemsize))
        columns = torch.arange(self.in_features, device=self.device)
        rows, values = ops.entries(self.seed_state, self._plan, columns, wide(dtype).to_real())
        indices, shape = torch.stack([rows.flatten(), columns.repeat(len(rows))]), (self.out_features, self.in_features)
        return torch.sparse_coo_tensor(indices, values.flatten().to(dtype), shape, check_invariants=False).coalesce()


def _is_prime(n: int) -> bool:
    return n > 1 and all(n % factor for factor in range(2, math.isqrt(n) + 1))


def _reed_solomon(in_features: int, out_features: int, sparsity: int) -> tuple[int, int]:
    """The largest prime that fits a block, and the digits that a column's index has in that base."""
    prime = next((n for n in range(out_features // sparsity, sparsity - 1, -1) if _is_prime(n)), None)
    if prime is None:
        raise ValueError(
            f"construction='code' needs a prime between sparsity={sparsity} and out_features // sparsity = "
            f"{out_features // sparsity}. Lower the sparsity or raise out_features"
        )
    return prime, next(digits for digits in range(1, 64) if prime**digits >= in_features)


class SparseJL(HashedSketch):
    """Kane and Nelson's sparse transform: each column has ``sparsity`` entries of ``±1/sqrt(sparsity)``.

    It costs ``sparsity`` additions for each non-zero of the input, and is the sketch to try first.

    Args:
        sparsity: Non-zeros in a column. The default is ``min(8, out_features)``.
        independence: Hash by a random polynomial, so that any so many entries are independent.
        construction: ``"hash"``, or ``"code"`` for buckets from a Reed-Solomon code. Then two columns
            share at most ``max_shared`` buckets, whatever the seed.

    >>> ts.SparseJL(10_000, 256, construction="code").max_shared
    2
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        sparsity: int | None = None,
        independence: int | None = None,
        construction: str = "hash",
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        d, k = integer("in_features", in_features), integer("out_features", out_features)
        s = min(8, k) if sparsity is None else integer("sparsity", sparsity, 1, k)
        t = check_independence(independence, d * s)
        coded = choice("construction", construction, ("hash", "code")) == "code"
        super().__init__(
            d, k, seed=seed, dim=dim, device=device, sparsity=s, independence=t, construction="code" if coded else None
        )
        self.sparsity, self.independence, self.construction = s, t, construction
        self._plan = Scatter(Purpose.SPARSE_JL.value, k, s, t or 0, *(_reed_solomon(d, k, s) if coded else ()))

    @property
    def max_shared(self) -> int:
        """The most buckets that two columns can have in common."""
        return min(self._plan.digits - 1, self.sparsity) if self._plan.prime else self.sparsity

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        rows, sparsity = sizing.sparse(promise)
        promise.require("independence", keywords.get("independence"), promise.independence)
        sparsity = promise.require("sparsity", keywords.get("sparsity"), sparsity)
        if keywords.get("construction") == "code":
            sparsity = sizing.coded(promise, in_features, sparsity)
            rows = sparsity * next(filter(_is_prime, itertools.count(max(sparsity, -(-rows // sparsity)))))
        return {"out_features": max(rows, sparsity), "sparsity": sparsity}


class CountSketch(HashedSketch):
    """One signed entry in each column: the fastest sketch, and the one with the weakest tails.

    Args:
        independence: Hash by a random polynomial, so that any so many columns are independent.

    >>> ts.CountSketch(2**40, 8, seed=0).partial(torch.ones(1), 2**39).abs().sum()
    tensor(1.)
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        independence: int | None = None,
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        t = check_independence(independence, integer("in_features", in_features))
        super().__init__(in_features, out_features, seed=seed, dim=dim, device=device, independence=t)
        self.independence = t
        self._plan = Scatter(Purpose.COUNT_SKETCH.value, self.out_features, 1, t or 0)

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        promise.require("independence", keywords.get("independence"), 4)
        return {"out_features": sizing.count_sketch(promise)}
