"""The solvers' promises, and that of large subspaces, on their hardest known inputs. ``calibrate.py`` runs these."""

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
import torch

import torchsketch as ts

from timing import table

SVD_SIDE = 1500
SVDS = {
    "svd_from_rows, 1 pass": lambda A, rank, **options: ts.linalg.svd_from_rows(A, len(A), rank, passes=1, **options),
    "svd_from_rows, 2 passes": lambda A, rank, **options: ts.linalg.svd_from_rows(A, len(A), rank, **options),
    "StreamingSVD": lambda A, rank, **options: ts.linalg.StreamingSVD(*A.shape, rank, **options).add(A).solve(),
}


def coordinate_failures(n, eps, delta, seeds):
    """How often SparseJL stretches some vector of the first n coordinates too far. Shrinking has more room."""
    S, failures = ts.SparseJL.for_accuracy(10**9, eps=eps, delta=delta, subspace_dim=n), 0
    for seed in range(seeds):
        M = ts.SparseJL(n, S.out_features, sparsity=S.sparsity, seed=seed).to_sparse()  # the same first columns
        M = scipy.sparse.csc_array((M.values().numpy(), M.indices().numpy()), M.shape)
        gram = scipy.sparse.linalg.LinearOperator((n, n), lambda v, M=M: M.T @ (M @ v), dtype=np.float32)
        failures += scipy.sparse.linalg.eigsh(gram, 1, which="LA", tol=1e-3, v0=np.ones(n, np.float32))[0][0] > 1 + eps
    return failures


def summary(excess, eps):
    """From ``(seeds, inputs)``: the failures on the worst input, and the largest share of eps that was used."""
    return (excess > eps).sum(0).max().item(), excess.max().item() / eps


def regression_failures(n, eps, delta, seeds):
    """``A = [I; 0]``, and a unit residual on 1, 2, 4 or 64 further rows. That of x is ``sqrt(1 + |x|^2)``."""
    lengths, columns, excess = torch.tensor([1, 2, 4, 64]), torch.arange(n), []
    b = (torch.arange(64)[:, None] < lengths) / lengths.double().sqrt()
    for seed in range(seeds):
        solver = ts.linalg.StreamingLstsq(10**9, n, eps=eps, delta=delta, n_targets=len(lengths), seed=seed)
        x = solver.update(columns, columns, torch.ones(n)).add_target(b, n).solve().solution
        excess.append((1 + x.square().sum(0)).sqrt() - 1)
    return summary(torch.stack(excess), eps)


def svd_failures(method, rank, eps, seeds):
    """Diagonal matrices with a flat tail, long or short, under a signal that is huge or near the noise."""
    threshold, excess = (((1 + eps) ** 2 - 1) / rank) ** 0.5, []
    for tail, signal in ((SVD_SIDE - rank, 1.2), (SVD_SIDE - rank, 2), (SVD_SIDE - rank, 1e3), (20 * rank, 1e3)):
        sizes = torch.cat([torch.full((rank,), max(signal * threshold * tail**0.5, 1)), torch.ones(tail)]).double()
        A = torch.sparse_coo_tensor(
            torch.arange(len(sizes)).expand(2, -1), sizes, (SVD_SIDE,) * 2, check_invariants=True
        )
        for seed in range(seeds):
            U, s, V = SVDS[method](A, rank, eps=eps, seed=seed)
            squares = sizes.square().sum() - 2 * (U * s * (A @ V)).sum() + s.square().sum()
            excess.append((squares / tail).sqrt() - 1)
    return summary(torch.stack(excess).view(-1, seeds).T, eps)


def cell(found, seeds):
    return f"{found[0]} of {seeds}, {found[1]:.2f}"


def subspaces(seeds):
    cases, seeds = [(1000, 0.99, 0.1), (10_000, 0.9, 0.1), (3000, 0.5, 0.1)], seeds // 40
    cells = (f"{coordinate_failures(*case, seeds)} of {seeds}" for case in cases)
    table(
        ["Coordinate subspace", *(f"{n} dimensions, {eps=}, {delta=}" for n, eps, delta in cases)],
        [("SparseJL", *cells)],
    )


def regression(seeds):
    promises, seeds = [(0.03, 0.01), (0.1, 0.3), (0.3, 0.001), (3, 0.01)], seeds // 10
    rows = ((n, *(cell(regression_failures(n, *promise, seeds), seeds) for promise in promises)) for n in (1, 10, 100))
    table(["StreamingLstsq, columns", *(f"{eps=}, {delta=}" for eps, delta in promises)], rows)


def low_rank(seeds):
    cases, seeds = [(1, 0.1), (1, 5), (2, 2), (10, 0.25), (30, 1)], seeds // 100
    rows = ((method, *(cell(svd_failures(method, *case, seeds), seeds) for case in cases)) for method in SVDS)
    table(["Low rank", *(f"{rank=}, {eps=}" for rank, eps in cases)], rows)


PARTS = {"subspaces": subspaces, "regression": regression, "low-rank": low_rank}
