"""The solvers beside LAPACK and the other randomised SVDs."""

import warnings
from functools import partial

import numpy as np
import scipy.linalg
import torch
from sklearn.datasets import load_sample_images
from sklearn.decomposition import PCA
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.utils.extmath import randomized_svd

import torchsketch as ts

from peers import optional
from timing import race, table, timed


def least_squares(device):
    A, b = (torch.randn(131072, n, dtype=torch.float64, device=device) for n in (1000, 1))
    A *= torch.logspace(0, -4, 1000, device=device)
    solvers = {
        "lstsq": lambda: ts.linalg.lstsq(A, b, seed=0).solution,
        "lstsq, eps=0.1": lambda: ts.linalg.lstsq(A, b, eps=0.1, seed=0).solution,
        "torch.linalg.lstsq, gels": lambda: torch.linalg.lstsq(A, b, driver="gels").solution,
    }
    if A.is_cpu:
        solvers["scipy.linalg.lstsq"] = lambda: torch.from_numpy(
            scipy.linalg.lstsq(A.numpy(), b.numpy(), check_finite=False)[0]
        )
    found = {}
    keeping = {name: lambda name=name: found.update({name: solvers[name]()}) for name in solvers}
    times = race(keeping, device, rounds=3, keep=list(solvers)[:2])
    best, exact = min(list(times.values())[2:]), found["torch.linalg.lstsq, gels"]
    rows = (
        (
            name,
            f"{t:.2f}",
            f"{best / t:.1f}x",
            f"{(A @ found[name] - b).norm() / (A @ exact - b).norm():.3f}",
            f"{(found[name] - exact).norm() / exact.norm():.0e}",
        )
        for name, t in times.items()
    )
    table(["float64 (131072, 1000)", "s", "Speed-up", "Residual over the least", "Distance from gels"], rows)


def low_rank(device, m=16384, n=4096, rank=50):
    spectrum = torch.arange(1.0, 1025, device=device) ** -0.5
    left, right = (torch.linalg.qr(torch.randn(size, 1024, device=device)).Q for size in (m, n))
    A, q = left * spectrum @ right.T, rank + 10

    def product(U, s, Vh):
        return torch.as_tensor(U[:, :rank] * s[:rank] @ Vh[:rank])

    def transposed(U, s, V):
        return U, s, V.T

    solvers = {
        "svd_lowrank": lambda: transposed(*ts.linalg.svd_lowrank(A, rank, seed=0)),
        "torch.svd_lowrank": lambda: transposed(*torch.svd_lowrank(A, q, niter=2)),
    }
    if A.is_cpu:
        solvers["scikit-learn"] = lambda: randomized_svd(A.numpy(), rank, n_iter=2, random_state=0)
    if skerch := optional("skerch") and optional("skerch.algorithms"):
        # It has no power iterations, so it needs a wider sketch for the same error.
        solvers["skerch"] = lambda: skerch.ssvd(A, device, A.dtype, 8 * rank, seed=0, recovery_type="hmt")
    with warnings.catch_warnings(action="ignore"):
        errors = {
            name: float((A - product(*solve())).double().norm() / spectrum[rank:].norm())
            for name, solve in solvers.items()
        }
        times = race(solvers, device, rounds=9, keep=("svd_lowrank",))
    rows = ((name, f"{t:.2f}", f"{t / times['svd_lowrank']:.2f}", f"{errors[name]:.4f}") for name, t in times.items())
    table([f"float32 ({m}, {n}) at rank {rank}", "s", "Time over ours", "Error over the best"], rows)


def pca_data():
    """Patches of scikit-learn's photographs, and the TF-IDF of docstrings."""
    from embeddings import docstring_lines

    photographs = torch.stack([torch.tensor(image) for image in load_sample_images().images]) / 255
    for side, step in ((8, 3), (32, 6)):
        yield "Patches", photographs.unfold(1, side, step).unfold(2, side, step).reshape(-1, 3 * side**2).numpy()
    yield "Sparse TF-IDF", TfidfVectorizer(dtype=np.float32).fit_transform(docstring_lines(8000))


def principal_components(device, rank=50, tolerance=0.01):
    """Each peer gets the fewest power iterations that bring every variance within the tolerance."""

    def rows():
        for name, X in pca_data():
            dense = isinstance(X, np.ndarray)
            x = ts.inputs.as_tensor("X", X, device)
            x, exact = (
                x if dense else x.coalesce(),
                PCA(rank, svd_solver="covariance_eigh" if dense else "arpack").fit(X.astype(float)),
            )

            def error(solve, exact=exact):
                return float(np.abs(np.asarray(solve()) / exact.explained_variance_ - 1).max())

            def by_torch(iterations, x=x):
                return torch.pca_lowrank(x, rank + 10, niter=iterations)[1][:rank].square().cpu() / (len(x) - 1)

            def by_sklearn(iterations, X=X, dense=dense):
                """Its randomised solver takes no sparse input, where ARPACK is its only one."""
                options = (
                    {"svd_solver": "randomized", "iterated_power": iterations}
                    if dense
                    else {"svd_solver": "arpack", "tol": 10 ** (-iterations / 2)}
                )
                return PCA(rank, **options, random_state=0).fit(X).explained_variance_

            calls = {"ours": lambda x=x: ts.linalg.pca(x, rank, seed=0).explained_variance.cpu()}
            for peer in (by_sklearn, by_torch):
                tried = [partial(peer, iterations) for iterations in (2, 3, 4, 6, 8, 11)]
                calls[peer] = next((call for call in tried if error(call) < tolerance), tried[-1])
            ours, *theirs = timed(calls, device, 3).values()
            errors = " / ".join(f"{error(call):.1e}" for call in calls.values())
            yield f"{name} {X.shape}", f"{ours:.2f}", *(f"{time / ours:.1f}x" for time in theirs), errors

    header = [
        f"pca, float32, rank {rank}",
        "s",
        "Speed-up over scikit-learn",
        "Over torch.pca_lowrank",
        "Worst variance's error, in that order",
    ]
    table(header, rows())
