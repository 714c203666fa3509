"""The error that a user can bear."""

import math
from dataclasses import dataclass

from ..inputs import integer, real

MOST_OUTPUTS = 2**31 - 1
LEAST_EPS = 1e-9  # sizes are computed for no less. They are far past any limit by then, and nothing overflows
LEAST_CHANCE = 1e-100


@dataclass(frozen=True)
class Promise:
    """Squared norms stay within ``1 ± eps``, except with chance ``delta``.

    Args:
        eps: The relative error of a squared norm, under 1.
        delta: The chance that any of the promised vectors fails.
        n_points: If given, the vectors are all differences among so many points.
        subspace_dim: If given, they are a whole subspace of so many dimensions.

    Example:
        >>> ts.Promise(0.1, 0.03, n_points=3).each
        0.01
    """

    eps: float
    delta: float
    n_points: int | None = None
    subspace_dim: int | None = None

    def __post_init__(self) -> None:
        if self.n_points is not None and self.subspace_dim is not None:
            raise ValueError(f"give n_points or subspace_dim, not both: got {self.n_points} and {self.subspace_dim}")
        for name, value in list(vars(self).items()):
            if name in ("eps", "delta"):
                object.__setattr__(self, name, real(name, value, 0, 1))
            elif value is not None:
                object.__setattr__(self, name, integer(name, value))
        if self.each < LEAST_CHANCE:
            raise ValueError(f"delta must leave each vector a chance of at least {LEAST_CHANCE}, got {self}")

    def __str__(self) -> str:
        return ", ".join(f"{name}={value}" for name, value in vars(self).items() if value is not None)

    @property
    def error(self) -> float:
        """``eps``, kept from being so small that a size would overflow."""
        return max(self.eps, LEAST_EPS)

    @property
    def dimension(self) -> int:
        """Of the subspace, or 1."""
        return self.subspace_dim or 1

    @property
    def each(self) -> float:
        """The chance of failure that one vector may have."""
        return self.delta / max(math.comb(self.n_points or 1, 2), 1)

    @property
    def log_odds(self) -> float:
        """``log(dimension / each)``."""
        return math.log(self.dimension / self.each)

    @property
    def independence(self) -> int:
        """Kane and Nelson's ``2 log(1/delta)``, and no less than the fourth moments need."""
        return max(2 * math.ceil(self.log_odds), 4)


def at_least(promise: Promise, name: str, given: int | None, least: int) -> int:
    """The user's value of an option, or else the least that keeps the promise."""
    if given is not None and integer(name, given) < least:
        raise ValueError(f"{promise} needs {name} of at least {least}, got {name}={given}")
    return least if given is None else integer(name, given)
