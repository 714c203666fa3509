"""The Hadamard transform, and the sketches that are built from it."""

import math
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from .. import ops, sizing
from ..arguments import floating, integer, real
from ..kernels.plans import Chain, Dense, Hadamard, Purpose, next_power_of_two
from .base import Sketch, check_rows, check_whole_line
from .seeded import Device


def hadamard_transform(x: Tensor, scale: float = 1.0) -> Tensor:
    """Multiply the last axis by ``scale`` times Sylvester's matrix of ±1. Its width must be a power of two.

    >>> ts.hadamard_transform(torch.tensor([1.0, 2.0, 3.0, 4.0]))
    tensor([10., -2., -4.,  0.])
    """
    x = floating("x", x)
    if x.ndim == 0 or x.layout != torch.strided:
        raise ValueError(f"x must be dense and have an axis, got {x.layout} of shape {tuple(x.shape)}")
    width = int(x.shape[-1])
    if width != next_power_of_two(width):
        raise ValueError(
            f"the last axis must be a power of two, got {width}. RandomRotation({width}) is orthogonal at "
            f"any width, and SRHT pads to {next_power_of_two(width)} for you"
        )
    return ops.hadamard(x, None, x.ndim - 1, 0, width, False, *Hadamard(width, real("scale", scale, -math.inf)))


class SRHT(Sketch):
    """The subsampled randomised Hadamard transform, which costs ``O(d log d)`` for each vector.

    It flips signs, pads with zeros to a power of two ``n``, applies the orthonormal Hadamard
    transform, keeps ``out_features`` distinct coordinates and multiplies by ``sqrt(n / out_features)``.

    Args:
        rounds: How many times to flip and transform before sampling. One round leaves some very sparse
            vectors uneven, so ``for_accuracy`` takes two.

    >>> ts.SRHT(1000, 4).to_dense().unique()
    tensor([-0.5000,  0.5000])
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        rounds: int = 1,
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        rounds = integer("rounds", rounds, 1, 8)
        super().__init__(
            in_features, out_features, seed=seed, dim=dim, device=device, rounds=rounds if rounds > 1 else None
        )
        check_whole_line(type(self), self.in_features)
        check_rows(self, next_power_of_two(self.in_features))
        self.rounds = rounds
        self._chain = Chain(Purpose.SRHT.value, self.in_features, self.out_features, rounds)
        self._plan = self._chain.stages[-1]

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        if self.rounds > 1:
            return ops.chain(x, self.seed_state, dim, start, length, adjoint, *self._chain)
        return ops.hadamard(x, self.seed_state, dim, start, length, adjoint, *self._plan)

    def _columns(self, index: Tensor, dtype: torch.dtype) -> Tensor | None:
        return ops.columns(self.seed_state, self._plan, index, dtype) if self.rounds == 1 else None

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        return {
            "out_features": sizing.hadamard(promise),
            "rounds": promise.require("rounds", keywords.get("rounds"), 2),
        }


class Stage(NamedTuple):
    kind: str
    in_features: int
    out_features: int
    independence: int
    seed_bits: int


class ExplicitJL(Sketch):
    """Meka's chain, which needs only a few thousand random bits.

    Hadamard stages go from ``n`` to about ``sqrt(n) * out_features`` coordinates for as long as that
    shrinks anything. A dense matrix of signs ends the chain.

    Args:
        independence: Of the first stage's signs, the samplers and the last matrix. That of the signs
            doubles from stage to stage.

    >>> S = ts.ExplicitJL(2**16, 16)
    >>> [(stage.kind, stage.out_features) for stage in S.stages]
    [('hadamard', 4096), ('hadamard', 1024), ('hadamard', 512), ('dense', 16)]
    >>> S.seed_bits
    5368
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        independence: int = 8,
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        t = integer("independence", independence, 2, 1024)
        super().__init__(in_features, out_features, seed=seed, dim=dim, device=device, independence=t)
        check_whole_line(type(self), self.in_features)
        self.independence = t
        self._plan = Chain(Purpose.EXPLICIT.value, self.in_features, self.out_features, t)

    @property
    def stages(self) -> list[Stage]:
        """Each stage's widths, and its polynomials' coefficients at 61 bits apiece."""
        found, width = [], self.in_features
        for plan in self._plan.stages:
            if isinstance(plan, Dense):
                found.append(Stage("dense", width, plan.out_features, plan.independence, 61 * plan.independence))
            else:
                bits = 61 * (plan.independence + plan.sampler_independence)
                found.append(Stage("hadamard", width, plan.samples, plan.independence, bits))
                width = plan.samples
        return found

    @property
    def seed_bits(self) -> int:
        """The random bits that the construction uses. They are expanded from the 64-bit seed."""
        return sum(stage.seed_bits for stage in self.stages)

    def entry(self, i: int, j: int) -> float:
        """The entry in row ``i`` and column ``j``. The work is that of the second stage's width."""
        i, j = integer("i", i, 0, self.out_features - 1), integer("j", j, 0, self.in_features - 1)
        return self._columns(torch.tensor([j], device=self.device), torch.float64)[0, i].item()

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        return ops.chain(x, self.seed_state, dim, start, length, adjoint, *self._plan)

    def _columns(self, index: Tensor, dtype: torch.dtype) -> Tensor:
        return ops.columns(self.seed_state, self._plan, index, dtype)

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        independence = promise.require("independence", keywords.get("independence"), promise.independence)
        return {"out_features": sizing.explicit(promise), "independence": independence}


class RandomRotation(Sketch):
    """An orthogonal matrix at any width, in ``O(d log d)``. Its ``adjoint`` is its inverse.

    It spreads every coordinate over all of them, which removes the outliers that spoil quantisation.

    >>> R, x = ts.RandomRotation(3584), torch.randn(2, 3584)
    >>> torch.allclose(R.adjoint(R(x)), x, atol=1e-4)
    True
    """

    def __init__(self, features: int, *, seed: int | None = None, dim: int = -1, device: Device = None) -> None:
        check_whole_line(type(self), integer("features", features))
        super().__init__(features, features, seed=seed, dim=dim, device=device)

    def _multiply(self, x: Tensor, dim: int, start: int, length: int, adjoint: bool) -> Tensor:
        return ops.rotation(x, self.seed_state, dim, start, length, adjoint, self.in_features)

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
        """A rotation keeps every promise, and every coordinate."""
        sizing.Promise(eps, delta, n_points, subspace_dim)
        return cls(in_features, **keywords)
