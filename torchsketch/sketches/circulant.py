"""Vybíral's circulant sketches."""

from typing import Any

import torch
from torch import Tensor

from .. import ops, sizing
from ..arguments import choice
from ..kernels.plans import Circulant
from .base import Sketch, check_rows, check_whole_line
from .seeded import Device


class CirculantJL(Sketch):
    """Random signs, then the first rows of a Gaussian circulant matrix, in ``O(d log k)`` at any width.

    ``y[j] = sum(a[(u - j) % d] * sign[u] * x[u] for u in range(d))``

    Args:
        form: ``"real"`` has a real ``a``. ``"complex"`` has a complex one, and complex output.
            ``"paired"`` is the complex form on real vectors: their two halves are the real and the
            imaginary part, so both widths must be even.

    >>> ts.CirculantJL(1009, 64, form="complex")(torch.randn(1009)).dtype
    torch.complex64
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        form: str = "real",
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        choice("form", form, ("real", "complex", "paired"))
        super().__init__(
            in_features, out_features, seed=seed, dim=dim, device=device, form=None if form == "real" else form
        )
        check_whole_line(type(self), self.in_features)
        check_rows(self, self.in_features)
        if form == "paired" and (in_features % 2 or out_features % 2):
            raise ValueError(
                f"form='paired' needs even widths, got in_features={in_features} and out_features={out_features}"
            )
        self.form = form
        self._plan = Circulant(self.in_features, self.out_features, form)

    def _result_dtype(self, dtype: torch.dtype) -> torch.dtype:
        if self.form != "complex" or dtype.is_complex:
            return dtype
        return torch.complex128 if dtype == torch.float64 else torch.complex64

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        return ops.circulant(
            x.to(self._result_dtype(x.dtype)), self.seed_state, dim, start, length, adjoint, *self._plan
        )

    def _columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return ops.columns(self.seed_state, self._plan, index, dtype)

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        return {"out_features": sizing.circulant(promise)}
