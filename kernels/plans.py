"""What a kernel needs to know about a matrix, besides its seed.

Every linear kernel is ``kernel(x, out, seed, plan, start, adjoint)``. Both tensors are
``(outer, length, inner)`` with any strides, and the matrix acts on the middle axis. The tensor on
the matrix's input side covers the columns from ``start`` on. A *line* is one vector along that axis.
"""

from enum import IntEnum
from math import isqrt
from typing import NamedTuple

PRIME = 2**61 - 1  # the field of the polynomial hash
REFINED = 2**16  # an exponential whose word is below this takes a second word


class Purpose(IntEnum):
    """Separates the random streams of one seed. The values are part of the stored format."""

    NONE = 0
    SPARSE_JL = 1
    COUNT_SKETCH = 2
    MAX_STABLE = 3
    GAUSSIAN = 4
    RADEMACHER = 5
    CIRCULANT = 6
    SRHT = 7
    EXPLICIT = 8
    ROTATION = 9
    PRECISION = 10
    CHILD_SEEDS = 11

    def stage(self, number: int) -> int:
        """The purpose of one stage of a chain."""
        return self.value + 256 * number


class Scatter(NamedTuple):
    """Each column has one signed entry in each block of rows."""

    purpose: int
    out_features: int
    blocks: int
    independence: int = 0  # coefficients of the polynomial hash; 0 picks the mixer
    prime: int = 0  # if set, buckets are a Reed-Solomon codeword over this field
    digits: int = 0  # base-`prime` digits in a column's index
    p: float = 0.0  # if set, weights are exponentials to the power -1/p, not 1/sqrt(blocks)

    @property
    def scale(self) -> float:
        return 1.0 if self.p else self.blocks**-0.5

    @property
    def power(self) -> float:
        return -1 / self.p if self.p else 0.0


class Dense(NamedTuple):
    """Gaussian entries or signs, over sqrt(out_features)."""

    purpose: int
    out_features: int
    gaussian: bool
    independence: int = 0

    @property
    def scale(self) -> float:
        return self.out_features**-0.5


class Hadamard(NamedTuple):
    """Signs, the Sylvester matrix of ``size``, a sample of its rows, and a scale."""

    size: int
    scale: float
    purpose: int = 0  # 0 leaves the signs out
    samples: int = 0  # 0 keeps every row, and the input must then fill `size`
    independence: int = 0
    sampler_independence: int = 0  # 0 samples uniformly; otherwise one row from each stratum


class Circulant(NamedTuple):
    """Signs, then the first rows of a Gaussian circulant matrix."""

    in_features: int
    out_features: int
    form: str


class Chain(NamedTuple):
    """Several plans, applied one after another."""

    purpose: int
    in_features: int
    out_features: int
    strength: int  # an SRHT's rounds, or the independence that Meka's chain starts from

    @property
    def stages(self) -> list[Hadamard | Dense]:
        size, stage = next_power_of_two(self.in_features), Purpose(self.purpose).stage
        if self.purpose == Purpose.SRHT:
            mixing = [Hadamard(size, size**-0.5, stage(n)) for n in range(1, self.strength)]
            return [*mixing, Hadamard(size, self.out_features**-0.5, stage(0), self.out_features)]
        found: list[Hadamard | Dense] = []
        while (kept := next_power_of_two(isqrt(size * self.out_features**2))) < size:
            found.append(
                Hadamard(size, kept**-0.5, stage(len(found) + 1), kept, self.strength << len(found), self.strength)
            )
            size = kept
        return [*found, Dense(stage(0), self.out_features, False, self.strength)]


class Rotation(NamedTuple):
    features: int


def next_power_of_two(n: int) -> int:
    return 1 << max(n - 1, 0).bit_length()
