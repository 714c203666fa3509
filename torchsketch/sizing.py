"""From the error that a user can bear to the sizes that keep it.

Each size is proved or calibrated, as its function says. ``benchmarks/calibrate.py`` measures them all
on their hardest known inputs.
"""

import bisect
import math
from collections.abc import Callable
from dataclasses import dataclass

import torch

from .arguments import integer, real


@dataclass(frozen=True)
class Promise:
    """Squared norms stay within ``1 ± eps``, except with chance ``delta``."""

    eps: float
    delta: float
    n_points: int | None = None
    subspace_dim: int | None = None

    def __post_init__(self) -> None:
        real("eps", self.eps, 0, 1)
        real("delta", self.delta, 0, 1)
        if self.n_points is not None and self.subspace_dim is not None:
            raise ValueError(f"give n_points or subspace_dim, not both: got {self.n_points} and {self.subspace_dim}")
        if self.n_points is not None:
            integer("n_points", self.n_points)
        if self.subspace_dim is not None:
            integer("subspace_dim", self.subspace_dim)

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in vars(self).items() if value is not None)

    @property
    def dimension(self) -> int:
        return int(self.subspace_dim or 1)

    @property
    def each(self) -> float:
        """The chance of failure that one vector may have."""
        return self.delta / max(math.comb(self.n_points or 1, 2), 1)

    @property
    def log_odds(self) -> float:
        return math.log(self.dimension / self.each)

    @property
    def independence(self) -> int:
        """Kane and Nelson's ``2 log(1/delta)``, and no less than the fourth moments need."""
        return max(2 * math.ceil(self.log_odds), 4)

    def require(self, name: str, given: int | None, least: int) -> int:
        """The user's value of an option, or else the least that keeps the promise."""
        if given is not None and integer(name, given) < least:
            raise ValueError(f"{self} needs {name} of at least {least}, got {name}={given}")
        return given or least


def _smallest(enough: Callable[[int], bool]) -> int:
    high = 1
    while not enough(high):
        high *= 2
    return bisect.bisect_left(range(high), True, high // 2 + 1, key=enough) if high > 1 else 1


def gaussian(promise: Promise) -> int:
    """Exact for vectors, from the chi-squared tails. Proved for a subspace, by Davidson and Szarek's bound."""
    eps = promise.eps
    if promise.dimension > 1:
        spread = math.sqrt(promise.dimension) + math.sqrt(2 * math.log(2 / promise.delta))
        return math.ceil((spread / (math.sqrt(1 + eps) - 1)) ** 2)

    def enough(k: int) -> bool:
        half = torch.tensor(k / 2, dtype=torch.float64, device="cpu")
        tails = torch.special.gammainc(half, half * (1 - eps)) + torch.special.gammaincc(half, half * (1 + eps))
        return bool(tails <= promise.each)

    return _smallest(enough)


def rademacher(promise: Promise) -> int:
    """Proved for vectors, by Achlioptas's bound. Calibrated for a subspace, where the Gaussian's size holds."""
    if promise.dimension > 1:
        return gaussian(promise)
    return math.ceil(math.log(2 / promise.each) / (promise.eps**2 / 4 - promise.eps**3 / 6))


def count_sketch(promise: Promise) -> int:
    """Proved, by Markov's inequality on the squared Frobenius error of the Gram matrix."""
    return math.ceil(promise.dimension * (promise.dimension + 1) / (promise.eps**2 * promise.each))


def sparse(promise: Promise) -> tuple[int, int]:
    """Calibrated: the rows and the sparsity."""
    rows = math.ceil(1.25 * gaussian(promise))
    return rows, min(math.ceil(0.7 * (promise.log_odds + 1) / promise.eps), rows)


def coded(promise: Promise, in_features: int, sparsity: int) -> int:
    """Calibrated: the sparsity for a Reed-Solomon code, and no less than the one given.

    Many columns can all meet in one bucket, in as many blocks as the width has digits but one. Those
    blocks act as so many Gaussian rows, and their error must stay under ``eps``.
    """

    def enough(s: int) -> bool:
        shared = math.ceil(math.log(in_features + 1, s + 1)) - 1
        spread = math.sqrt(promise.dimension - 1) + math.sqrt(shared) + math.sqrt(-2 * math.log(promise.each))
        return s >= sparsity and spread**2 - shared <= promise.eps * s

    return _smallest(enough)


def hadamard(promise: Promise) -> int:
    """Calibrated, for two rounds."""
    return math.ceil(1.25 * gaussian(promise))


def explicit(promise: Promise) -> int:
    """Calibrated. The Hadamard stages add their own error to that of the last matrix."""
    return math.ceil(1.25 * rademacher(promise))


def circulant(promise: Promise) -> int:
    """Calibrated. The rows are dependent, which costs a logarithm, as in Vybíral's bound. The size is even."""
    return 2 * math.ceil(gaussian(promise) * (1 + promise.log_odds / 8))


def max_stable_bias(p: float) -> float:
    """Noise of variance v, in units of the norm, raises the estimate by about this times v."""
    return (p + 1) / 2


def _majority(n: int, chance: float) -> float:
    """The chance that most of n trials succeed."""
    hits = torch.arange(n // 2 + 1, n + 1, dtype=torch.float64, device="cpu")
    ways = math.lgamma(n + 1) - (hits + 1).lgamma() - (n - hits + 1).lgamma()
    return float((ways + torch.xlogy(hits, chance) + (n - hits) * math.log1p(-chance)).exp().sum())


def max_stable(promise: Promise, in_features: int, p: float) -> tuple[int, int]:
    """The buckets of a repeat, calibrated on the flat vector, and the repeats, from the exact binomial tails.

    Here eps bounds the norm itself. A third of it is left for the bias from noise.
    """
    if promise.dimension > 1:
        raise ValueError(f"MaxStable makes no promise for a subspace, got subspace_dim={promise.subspace_dim}")
    eps = promise.eps
    variance = min(eps / 3 / max_stable_bias(p), 1 / (4 * math.log(in_features + 1)))
    buckets = math.ceil(math.gamma(1 - 2 / p) * in_features ** (1 - 2 / p) / variance)
    too_high = 1 - 0.5 ** (((1 + eps / 3) / (1 + eps)) ** p)
    too_low = 0.5 ** math.exp(min(-p * math.log1p(-eps), 50))
    pairs = _smallest(lambda n: _majority(2 * n - 1, too_high) + _majority(2 * n - 1, too_low) <= promise.each)
    return buckets, 2 * pairs - 1
