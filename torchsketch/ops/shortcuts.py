"""Repeats a small product on the CPU with as little Python as can be. The way there takes longer than the product."""

import weakref

import torch
from torch import Tensor

from ..kernels import products
from . import private, seeds
from .backend import backend_of, chosen_name
from .linear import Matrix

MOST_SHAPES = 64


class Shortcuts:
    """For one sketch in one state: the kept matrix that each recent call on the last axis was multiplied by."""

    def __init__(self, stored: Tensor | None = None) -> None:
        self.stored, self.content = stored, None if stored is None else seeds.content(stored)
        self.factors: dict[tuple, weakref.ref[Tensor] | None] = {}  # weak, so that the memory limit still frees them

    def repeat(self, x: Tensor, stored: Tensor | None) -> Tensor | None:
        """The product, if this call is like one that was noted."""
        if not private.is_plain(x) or stored is not self.stored or stored is None or not x.is_cpu:
            return None
        reference = self.factors.get((x.shape, x.dtype, chosen_name(), products.matrix_limit))
        if reference is None or (factor := reference()) is None or private.needs_derivative(x):
            return None
        usable = seeds.content(stored) == self.content and not torch.is_autocast_enabled("cpu") and not products.forked
        return torch.matmul(x, factor) if usable and x.is_contiguous() else None

    def noting(self, matrix: Matrix, x: Tensor) -> "Shortcuts":
        """These shortcuts or fresh ones, with that of a call which has just been made."""
        if (
            not (x.is_cpu and private.is_plain(x) and x.numel())
            or matrix.stored is None
            or not private.holds_values(matrix.stored)
        ):
            return self
        key = x.shape, x.dtype, chosen_name(), products.matrix_limit
        if self.factors.get(key, True) is None:  # it takes the kernel
            return self
        current = matrix.stored is self.stored and seeds.content(matrix.stored) == self.content
        found = self if current and len(self.factors) < MOST_SHAPES else Shortcuts(matrix.stored)
        factors = products.kept_factors(backend_of(x), x, matrix.seed_for(x), matrix.plan, length=x.shape[-1], dim=-1)
        usable = factors and factors[0].dtype == x.dtype and found.content is not None
        found.factors[key] = weakref.ref(factors[0]) if factors and usable else None
        return found
