"""Least squares with more columns than rows. A sparse matrix is never made dense.

The shortest solution is ``x = A^H y``, for ``(A A^H + ridge) y = b``. The triangle of ``A^H``, or of a sketch of it,
is the preconditioner. Everything is in float64: the products with ``A A^H`` square the range of the scales.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from .choosing import Size, build
from .factor import Factor, quick_triangle, triangle
from .numerics import noise_level, norms, precise, require_finite, units
from .operand import Operand
from .tall import Problem, Solved

MOST_FACTORED_ROWS = 4096  # of a sparse matrix: the sketch of a taller one would take over half a gigabyte
SKETCH_ROWS_PER_ROW = 4  # each iteration then halves the error


def _conjugate_gradients(apply: Callable[[Tensor], Tensor], r: Tensor, goal: Tensor, most: int) -> tuple[Tensor, int]:
    y, direction, squares = torch.zeros_like(r), r, r.abs().square().sum(0)
    for iteration in range(most + 1):
        active = squares.sqrt() > goal
        if iteration == most or not active.any():
            break
        image = apply(direction)
        step = torch.where(active, squares / (direction.conj() * image).sum(0).real, 0)
        y, r, previous = y + step * direction, r - step * image, squares
        squares = r.abs().square().sum(0)
        direction = r + torch.where(active, squares / previous, 0) * direction
    return y, iteration


def _scaled(A: Tensor, factors: Tensor) -> Tensor:
    if not A.is_sparse:
        return A * factors
    values = A.values() * factors[A.indices()[1]]
    return torch.sparse_coo_tensor(A.indices(), values, A.shape, is_coalesced=True, check_invariants=False)


def _transposed_stand_in(A: Tensor, seed: int | None) -> Tensor:
    """A dense tall matrix with nearly the singular values and vectors of ``A^H``."""
    size = Size(max(SKETCH_ROWS_PER_ROW * len(A), 64))
    if not A.is_sparse or A.shape[1] <= size.rows:
        return A.to_dense().mH
    return build(None, A.shape[1], size, seed=seed, device=A.device).partial(A, dim=1).mH


def _factor(M: Tensor, ridge: float, noise: float) -> Factor:
    quick = quick_triangle(M, M[:, :0], ridge)
    if quick is not None and (factor := Factor(quick, noise)).condition < 1e5:
        return factor
    return Factor(triangle(M, M[:, :0], ridge), noise)


def _solve_in(problem: Problem, factor: Factor, span: Tensor | None, wanted: float) -> Solved:
    """With y in the span of some orthonormal columns, or anywhere. Two rounds, and a third if the check fails."""
    A, b, ridge = problem.A, problem.b, problem.ridge

    def lift(z: Tensor) -> Tensor:
        return factor.apply(z) if span is None else span @ factor.apply(z)

    def lower(r: Tensor) -> Tensor:
        return factor.adjoint(r if span is None else span.mH @ r)

    def normal(z: Tensor) -> Tensor:
        y = lift(z)
        return lower(A.times(A.adjoint_times(y)) + ridge * y)

    x, y, residual, iterations = b.new_zeros(A.A.shape[1], b.shape[1]), torch.zeros_like(b), b, 0
    for done in range(1, 4):
        start = lower(residual)
        z, count = _conjugate_gradients(normal, start, 1e-9 * norms(start), problem.max_iterations)
        x, y, iterations = x + A.adjoint_times(lift(z)), y + lift(z), iterations + count
        residual = b - A.times(x) - ridge * y
        converged = bool((norms(residual if span is None else span.mH @ residual) <= wanted).all())
        if converged and done > 1:
            break
    return Solved(x, iterations, converged, factor.rank)


def _without_factor(problem: Problem, wanted: float) -> Solved:
    """Conjugate gradients on the normal equations. From zero they stay in the row space, so they find the shortest."""
    A, b, ridge = problem.A, problem.b, problem.ridge
    x, iterations = b.new_zeros(A.A.shape[1], b.shape[1]), 0
    gradient = require_finite("A or b", -A.adjoint_times(b))
    scales = (units(A.A).square() + ridge).sqrt()[:, None]
    goal = wanted * norms(gradient)
    for _ in range(2):
        step, count = _conjugate_gradients(
            lambda v: A.gradient(v, 0, ridge)[0], -gradient, goal / 10, problem.max_iterations
        )
        x, iterations = x + step, iterations + count
        gradient = A.gradient(x, b, ridge)[0]
    return Solved(x, iterations, bool((norms(gradient / scales) <= wanted * math.sqrt(len(x))).all()), len(b))


def solve_wide(problem: Problem, seed: int | None) -> Solved:
    A, ridge = precise(problem.A.A), problem.ridge
    problem = problem._replace(A=Operand(A), b=precise(problem.b))
    rounding = noise_level(A.dtype, A.shape[1])
    noise = max(problem.data_noise, rounding)
    if A.is_sparse and len(A) > MOST_FACTORED_ROWS:
        return _without_factor(problem, noise)
    M = _transposed_stand_in(A, seed)
    factor = _factor(M, ridge, rounding)
    if factor.basis is None and factor.condition * noise * math.sqrt(len(A)) < 1:
        solved = _solve_in(problem, factor, None, noise * max(factor.condition, 1))
        if solved.converged:
            return solved

    # The rows are dependent, or the scales of the columns make them look so. Columns of unit norm tell which.
    scales = units(A)
    even = _scaled(A, 1 / scales)
    even_M = _transposed_stand_in(even, seed)
    _, sizes, Vh = torch.linalg.svd(triangle(even_M, even_M[:, :0], 0))
    span = Vh[sizes > noise * sizes[0]].mH
    if not span.shape[1]:
        return Solved(problem.b.new_zeros(A.shape[1], problem.b.shape[1]), 0, True, 0)
    wanted = noise * float(sizes[0] / sizes[span.shape[1] - 1])
    solved = _solve_in(problem, _factor(M @ span, ridge, rounding), span, wanted)
    if solved.converged or ridge:
        return solved._replace(rank=span.shape[1])
    # Rounding cost the shortest solution its fit, so take the one that is shortest for columns of unit norm.
    solved = _solve_in(problem._replace(A=Operand(even)), _factor(even_M @ span, 0, rounding), span, wanted)
    return solved._replace(solution=solved.solution / scales[:, None])
