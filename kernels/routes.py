"""The choice between a plan's own kernel and a product with its kept matrix.

It follows from shapes, dtype and back end alone, so the same call always takes the same route.
"""

import functools

import torch

from .backend import Costs
from .plans import BlockHadamard, Chain, Circulant, Dense, Hadamard, Plan, Rotation, Scatter
from .tiles import accumulator_dtype

DEFAULT_MATRIX_LIMIT = 64 << 20
GENERATED_PRODUCT = 1.5  # a multiply-add in a kernel that makes its own matrix, over one in BLAS


def kernel_cost(costs: Costs, plan: Plan, *, length: int, lines: int, multiply_add: float) -> float:
    """What the plan's kernel takes on ``lines`` vectors of ``length``."""
    match plan:
        case Scatter():
            words = 3 if plan.p else 1 + plan.independence + plan.digits
            work = length * plan.blocks * (words * costs.word + lines * costs.update)
        case Dense():
            entry = costs.normal if plan.gaussian else (2 + plan.independence) * costs.word / 32
            work = length * plan.out_features * (entry + lines * GENERATED_PRODUCT * multiply_add)
        case Hadamard():
            work = lines * plan.size * plan.rounds * costs.butterfly
        case BlockHadamard():
            work = lines * max(length, plan.size) * costs.butterfly
        case Rotation():
            windows = plan.features // plan.width * len(plan.offsets) * plan.rounds
            work = lines * windows * plan.window * costs.butterfly
        case Circulant():
            work = lines * max(length, plan.out_features) * costs.fft + 8 * costs.call  # it takes several steps
        case Chain():
            work = 2 * costs.call
            for stage in plan.stages:
                work += kernel_cost(costs, stage, length=length, lines=lines, multiply_add=multiply_add)
                length = stage.out_features
    return costs.call + work


@functools.lru_cache(maxsize=4096, typed=True)
def matrix_dtype(
    costs: Costs, plan: Plan, length: int, lines: int, dtype: torch.dtype, limit: int
) -> torch.dtype | None:
    """The dtype in which to keep the first ``length`` columns, or None if the kernel is the better route."""
    if costs.half_product is None or dtype.is_complex:
        dtype = accumulator_dtype(dtype)
    entries = length * plan.out_features
    if entries * dtype.itemsize > limit:
        return None
    multiply_add = costs.half_product if costs.half_product and dtype.itemsize == 2 else 4 if dtype.is_complex else 1
    by_matrix = entries * max(lines * multiply_add, dtype.itemsize * costs.matrix_byte)
    by_kernel = kernel_cost(costs, plan, length=length, lines=lines, multiply_add=multiply_add)
    return dtype if by_matrix < by_kernel else None


def operations(plan: Plan, length: int) -> int:
    """The floating-point operations of the plan's own algorithm on one vector, for PyTorch's flop counter."""
    match plan:
        case Scatter():
            return 2 * length * plan.blocks
        case Dense():
            return 2 * length * plan.out_features
        case Hadamard():
            return plan.rounds * plan.size * (plan.size.bit_length() - 1)
        case BlockHadamard():
            return -(-length // plan.size) * plan.size * plan.size.bit_length()
        case Rotation():
            windows = plan.features // plan.width * len(plan.offsets) * plan.rounds
            return windows * plan.window * (plan.window.bit_length() - 1)
        case Circulant():
            return 5 * length * (4 * plan.out_features).bit_length() // 2  # the usual count for a real FFT
        case Chain():
            lengths = [length, *(stage.out_features for stage in plan.stages)]
            return sum(map(operations, plan.stages, lengths))
