"""The rotation: fused while a line fits in cache."""

from torch import Tensor

from ..composite import rotation
from ..plans import Rotation
from ..tables import Seed
from . import hadamard, rounds


def multiply(x: Tensor, out: Tensor, seed: Seed, plan: Rotation, *, start: int, adjoint: bool) -> None:
    if plan.features <= rounds.LONGEST:
        rounds.multiply_rotation(x, out, seed, plan, start=start, adjoint=adjoint)
    else:
        rotation.multiply(hadamard.multiply, x, out, seed, plan, start=start, adjoint=adjoint)
