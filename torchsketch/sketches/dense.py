"""Dense random matrices, generated a tile at a time inside the product."""

from typing import Any

import torch
from torch import Tensor

from .. import ops, sizing
from ..arguments import integer
from ..kernels.plans import Dense, Purpose
from .base import Sketch
from .independence import check_independence
from .seeded import Device


class DenseSketch(Sketch):
    _plan: Dense

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        return ops.dense(x, self.seed_state, dim, start, length, adjoint, *self._plan)

    def _columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return ops.columns(self.seed_state, self._plan, index, dtype)


class GaussianJL(DenseSketch):
    """Independent ``N(0, 1 / out_features)`` entries: the slowest sketch, and the one with exact guarantees.

    A matrix of up to 64 MiB is kept where that is faster. A larger one is never stored.

    >>> ts.GaussianJL(10**8, 4096).partial(torch.randn(2, 100), 10**7).shape
    torch.Size([2, 4096])
    """

    def __init__(
        self, in_features: int, out_features: int, *, seed: int | None = None, dim: int = -1, device: Device = None
    ) -> None:
        super().__init__(in_features, out_features, seed=seed, dim=dim, device=device)
        self._plan = Dense(Purpose.GAUSSIAN.value, self.out_features, True)

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        return {"out_features": sizing.gaussian(promise)}


class RademacherJL(DenseSketch):
    """Entries of ``±1/sqrt(out_features)``, which are much quicker to generate than Gaussians.

    Args:
        independence: Hash by a random polynomial, so that any so many entries are independent.

    >>> ts.RademacherJL(100, 4).to_dense().unique()
    tensor([-0.5000,  0.5000])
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
        words = -(-integer("in_features", in_features) // 32) * integer("out_features", out_features)
        t = check_independence(independence, words)
        super().__init__(in_features, out_features, seed=seed, dim=dim, device=device, independence=t)
        self.independence = t
        self._plan = Dense(Purpose.RADEMACHER.value, self.out_features, False, t or 0)

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        promise.require("independence", keywords.get("independence"), promise.independence)
        return {"out_features": sizing.rademacher(promise)}
