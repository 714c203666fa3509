"""Measure how often the sizes from ``for_accuracy`` break their promise, on the hardest known inputs.

Each cell gives the width and the largest failure rate over the inputs, which should not pass ``delta``.
"""

import argparse
from functools import partial

import torch

import torchsketch as ts

from timing import table

SKETCHES = {
    "GaussianJL": ts.GaussianJL.for_accuracy,
    "RademacherJL": ts.RademacherJL.for_accuracy,
    "SparseJL": ts.SparseJL.for_accuracy,
    "SparseJL, code": partial(ts.SparseJL.for_accuracy, construction="code"),
    "CountSketch": ts.CountSketch.for_accuracy,
    "SRHT": ts.SRHT.for_accuracy,
    "CirculantJL": ts.CirculantJL.for_accuracy,
    "ExplicitJL": ts.ExplicitJL.for_accuracy,
}
PROMISES = [
    {"eps": 0.5, "delta": 0.1},
    {"eps": 0.25, "delta": 0.01},
    {"eps": 0.1, "delta": 0.05},
    {"eps": 0.5, "delta": 0.01, "n_points": 64},
    {"eps": 0.5, "delta": 0.01, "subspace_dim": 16},
]
NORM_PROMISES = [
    {"p": 2.5, "eps": 0.5, "delta": 0.01},
    {"p": 3, "eps": 0.3, "delta": 0.05},
    {"p": 4, "eps": 0.5, "delta": 0.1},
]


def runs(count, length, width):
    """Unit vectors, each with its own ``length`` adjacent equal coordinates."""
    return (torch.arange(width) // length == torch.arange(count)[:, None]) * length**-0.5


def hard_inputs(count, width):
    """``(families, count, used width)``. Short runs defeat sparse sketches and SRHT, and longer ones circulants."""
    lengths = [n for n in (1, 2, 3, 4, 8, 16, 64, 256) if n * count <= width and (count == 1 or n in (1, 2, 4, 16))]
    return torch.stack([runs(count, length, count * lengths[-1]) for length in lengths])


def errors(y, n_points, subspace_dim):
    """The worst relative error of a squared norm in each family, from the sketches of its orthonormal vectors."""
    gram = (y @ y.mH).real.double()
    if subspace_dim:
        return (torch.linalg.eigvalsh(gram) - 1).abs().amax(1)
    norms = gram.diagonal(dim1=1, dim2=2)
    if n_points:
        return ((norms[:, None] + norms[..., None]) / 2 - gram - 1).triu(1).abs().amax((1, 2))
    return (norms[:, 0] - 1).abs()


def failure_rate(S, seeds, eps, delta, n_points=None, subspace_dim=None):
    x = hard_inputs(n_points or subspace_dim or 1, S.in_features)
    if getattr(S, "construction", None) == "code":  # neighbours never collide there, but multiples of the prime do
        columns = torch.arange(x.shape[2]) * (S.out_features // S.sparsity) % S.in_features
        x = x.new_zeros(*x.shape[:2], S.in_features).index_copy_(2, columns, x).to_sparse()
    failed = [errors(S.reseed(seed).partial(x, 0), n_points, subspace_dim) > eps for seed in range(seeds)]
    return torch.stack(failed).sum(0).max().item() / seeds


def norm_failure_rate(M, seeds, eps, delta, p):
    """On the flat vector, which has the most noise, and on a single spike, which has none."""
    x = torch.stack([torch.full((M.in_features,), M.in_features ** (-1 / p)), runs(1, 1, M.in_features)[0]])
    return torch.stack([(M.reseed(seed).norm(x) - 1).abs() > eps for seed in range(seeds)]).sum(0).max().item() / seeds


def cell(build, measure, width, seeds, promise):
    try:
        S = build(width, **promise)
    except ValueError:
        return "too wide"
    return f"{S.out_features}: {measure(S, seeds, **promise):.4f}"


def headings(promises):
    return [", ".join(f"{name}={value}" for name, value in promise.items()) for promise in promises]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=2000)
    parser.add_argument("--only", nargs="+", choices=[*SKETCHES, "MaxStable"], default=[*SKETCHES, "MaxStable"])
    options = parser.parse_args()
    rows = (
        (name, *(cell(build, failure_rate, 2**14, options.seeds, promise) for promise in PROMISES))
        for name, build in SKETCHES.items()
        if name in options.only
    )
    table(["From 16,384 features", *headings(PROMISES)], rows)
    if "MaxStable" in options.only:
        cells = (cell(ts.MaxStable.for_accuracy, norm_failure_rate, 2**18, options.seeds, p) for p in NORM_PROMISES)
        table(["From 2^18 features", *headings(NORM_PROMISES)], [("MaxStable", *cells)])
