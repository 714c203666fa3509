"""Least squares with at least as many rows as columns: directly, or by Epperly, Meier and Nakatsukasa's SPIR."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..sketches.base import Sketch
from .factor import Factor, quick_triangle, summed_terms, triangle
from .numerics import noise_level, norms, precise
from .operand import Operand

QUICK_ELEMENTS = 1 << 17  # from here on, a Gram matrix and a round of refinement take less than a QR


class Solved(NamedTuple):
    solution: Tensor
    iterations: int
    converged: bool
    rank: int


class Problem(NamedTuple):
    A: Operand
    b: Tensor  # its columns have unit norm, so that squares neither overflow nor vanish
    ridge: float
    data_noise: float  # the rounding of the matrix as it was given
    max_iterations: int


def _refine(problem: Problem, factor: Factor, x: Tensor, gradient: Tensor, slack: Tensor) -> tuple[Tensor, int]:
    """Conjugate gradients on the preconditioned normal equations, until rounding or ``slack`` is all that is left."""
    r = direction = -factor.adjoint(gradient)
    y, squares = torch.zeros_like(r), r.abs().square().sum(0)
    for iteration in range(problem.max_iterations + 1):
        solution = x + factor.apply(y)
        active = squares.sqrt() > torch.finfo(x.dtype).eps * _lengths(solution * factor.scales) + slack
        if iteration == problem.max_iterations or not active.any():
            break
        image = factor.adjoint(problem.A.gradient(factor.apply(direction), 0, problem.ridge)[0])
        step = torch.where(active, squares / (direction.conj() * image).sum(0).real, 0)
        y, r, previous = y + step * direction, r - step * image, squares
        squares = r.abs().square().sum(0)
        direction = r + torch.where(active, squares / previous, 0) * direction
    return solution, iteration


def _lengths(x: Tensor) -> Tensor:
    """Of the columns. All that is measured here has been scaled, so no square overflows."""
    return torch.linalg.vector_norm(x, dim=0)


def _iterate(problem: Problem, factor: Factor, *, least_rounds: int, growth: float = 0, stretch: float = 1) -> Solved:
    """Rounds of refinement, each from a fresh residual, until the solution is shown to be good.

    The preconditioned gradient, times the sketch's ``stretch``, bounds the part of the residual that could still be
    removed. That must be within rounding of zero, or its square within ``growth`` times that of the rest.
    """
    x, iterations, eps = factor.shortest(factor.solution), 0, torch.finfo(problem.b.dtype).eps
    rounding = max(noise_level(x.dtype, len(problem.b)), factor.noise if factor.null.shape[1] else 0)
    excess = math.sqrt(growth / (1 + growth)) / stretch
    for done in range(3):
        gradient, residual = problem.A.gradient(x, problem.b, problem.ridge)
        size, left = _lengths(residual), _lengths(factor.adjoint(gradient))
        lost = rounding * _lengths(x * factor.scales) + rounding * max(factor.condition, 1) * size
        converged = bool((left <= lost + excess * size).all())
        if done == 2 or (converged and done >= least_rounds):
            break
        # Rounding limits the first round to a multiple of the condition number, so it need go no further.
        slack = size * (eps * (1 if done else max(0.04 * factor.condition, 1)) + 0.7 * excess)
        x, count = _refine(problem, factor, x, gradient, slack)
        x, iterations = factor.shortest(x), iterations + count
        # Each iteration read the data, so it has the new gradient. Far above rounding, no further pass is needed,
        # provided that the residual cannot have shrunk under 0.7 of the one that the slack was set by.
        clear = (lost < 0.01 * excess * size) & (stretch * left < 0.7 * size)
        if growth and count < problem.max_iterations and factor.basis is None and clear.all():
            return Solved(x, iterations, converged=True, rank=factor.rank)
    return Solved(x, iterations, converged, factor.rank)


def _quick_factor(M: Tensor, c: Tensor, ridge: float, noise: float) -> Factor | None:
    """From the Gram matrix, if its squared condition number still leaves a good preconditioner."""
    quick = quick_triangle(M, c, ridge)
    factor = None if quick is None else Factor(quick, noise)
    fit = factor and factor.basis is None and factor.condition**2 * noise_level(M.dtype, len(M)) < 0.01
    return factor if fit else None


def _needs_float64(factor: Factor, terms: int) -> bool:
    """Equal terms round the same way, so sums of dummy or constant columns can lose an epsilon for each term."""
    eps = torch.finfo(factor.R.dtype).eps
    doubtful = factor.basis is not None or factor.condition * eps * max(terms, 3000) > 1
    return doubtful and precise(factor.R).dtype != factor.R.dtype


def _in_float64(problem: Problem) -> Problem:
    return problem._replace(A=Operand(precise(problem.A.A)), b=precise(problem.b))


def solve_directly(problem: Problem) -> Solved:
    A, b = problem.A.A.to_dense(), problem.b
    noise = max(problem.data_noise, noise_level(A.dtype, summed_terms(A)))
    quick = _quick_factor(A, b, problem.ridge, noise) if A.numel() >= QUICK_ELEMENTS else None
    factor = quick or Factor(triangle(A, b, problem.ridge), noise)
    if _needs_float64(factor, summed_terms(A)):
        return solve_directly(_in_float64(problem))
    return _iterate(problem._replace(A=Operand(A)), factor, least_rounds=1 if quick else 0)


def solve_by_sketch(problem: Problem, S: Sketch, *, growth: float | None) -> Solved:
    """To full precision, or until the squared residual is within ``1 + growth`` of the least."""
    A, b, n = problem.A.A, problem.b, problem.A.A.shape[1]
    SA, Sb = S.partial(A.t(), dim=1).T, S.partial(b, dim=0)  # by columns, as LAPACK wants it
    terms = 8 * len(A) // S.out_features
    noise = max(problem.data_noise, noise_level(A.dtype, terms))
    factor = _quick_factor(SA, Sb, problem.ridge, noise) or Factor(triangle(SA, Sb, problem.ridge), noise)
    if _needs_float64(factor, terms):
        return solve_by_sketch(_in_float64(problem), S, growth=growth)

    if factor.null.shape[1]:  # a weak sketch can lose a direction that A has. Rows for what A does there put it back
        image = problem.A.times(factor.null / factor.scales)
        if (lost := norms(image) > 10 * noise * math.sqrt(n)).any():
            Q = torch.linalg.qr(image[:, lost]).Q
            SA, Sb = torch.cat([SA, problem.A.adjoint_times(Q).mH]), torch.cat([Sb, Q.mH @ b])
            factor = Factor(triangle(SA, Sb, problem.ridge), noise)
    if growth is None:
        return _iterate(problem, factor, least_rounds=2)
    # The sketch may stretch a vector of A's span by this much, and the preconditioned gradient then understates.
    stretch = 1 + (math.sqrt(n) + 3) / math.sqrt(S.out_features)
    return _iterate(problem, factor, least_rounds=0, growth=growth, stretch=stretch)
