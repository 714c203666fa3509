"""The streaming solvers give one answer, however the matrix arrives."""

from functools import partial

import pytest
import safetensors.torch
import torch

import torchsketch as ts
from torchsketch.linalg import StreamingLstsq, StreamingSVD

M, N = 900, 30
SOLVERS = {"lstsq": partial(StreamingLstsq, M, N, eps=0.3), "svd": partial(StreamingSVD, M, N, 3)}
every_solver = pytest.mark.parametrize("make", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize("sketch", [None, ts.SRHT, ts.GaussianJL])
def test_rows_columns_entries_and_shards_give_one_state(make, sketch):
    make, A = partial(make, sketch=sketch), torch.randn(M, N, dtype=torch.float64)
    by_rows, by_columns, by_entries = (make(seed=1) for _ in range(3))
    for row in (600, 0, 300):
        by_rows.add(A[row : row + 300], row)
    for col in torch.randperm(N).tolist():
        by_columns.add(A[:, col, None], col=col)
    for flat in torch.randperm(M * N).chunk(3):
        by_entries.update(flat // N, flat % N, A.flatten()[flat] + 1).update(
            flat // N, flat % N, -torch.ones(len(flat))
        )
    resumed = make(seed=2)
    resumed.load_state_dict(safetensors.torch.load(safetensors.torch.save(make(seed=1).add(A[:1]).state_dict())))
    resumed.add(A[1:500], 1).merge(make(seed=1).add(A[500:].to_sparse_csr(), 500))
    for solver in (by_rows, by_columns, by_entries, resumed):
        torch.testing.assert_close(solver.sums, make(seed=1).add(A).sums, rtol=0, atol=1e-11)


@pytest.mark.parametrize("eps", [0.3, 0.1])
def test_the_residual_is_within_eps(eps):
    """With delta = 0.01, more than 8 failures in 100 happen less than once in a million."""
    A, b = torch.randn(M, N).double(), torch.randn(M, 2).double()
    A[:N] += 1000 * torch.eye(N)
    b[N, 1] = 1000
    least = (A @ torch.linalg.lstsq(A, b).solution - b).norm(dim=0)
    found = [StreamingLstsq(M, N, eps=eps, n_targets=2, seed=seed).add_rows(A, b).solve() for seed in range(100)]
    assert sum((A @ result.solution - b).norm(dim=0) > (1 + eps) * least for result in found).max() <= 8
    assert found[0].sketch_rows < M / 2


def test_targets_by_entries_and_a_ridge():
    A, b = torch.randn(M, N).double(), torch.randn(M).double()
    solver = SOLVERS["lstsq"]().add(A).add_target(b[:100]).update_target(torch.arange(100, M), b[100:])
    S = solver.sketch.to_dense(torch.float64)
    expected = torch.linalg.solve((S @ A).T @ (S @ A) + 50 * torch.eye(N), (S @ A).T @ (S @ b))
    torch.testing.assert_close(solver.solve(ridge=50).solution, expected)


@every_solver
@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda s, make: s.update([0, M], [0, 0], [1.0, 1.0]), f"got {M}"),
        (lambda s, make: s.update([0, 0], [0, N], [1.0, 1.0]), f"got {N}"),
        (lambda s, make: s.update([0, 0], [0, 1], [1.0]), "one shape"),
        (lambda s, make: s.add(torch.ones(2, N), M - 1), "does not fit"),
        (lambda s, make: s.add(torch.full((2, N), torch.nan)), "NaN"),
        (lambda s, make: s.merge(make(seed=2)), "seed=2"),
        (lambda s, make: s.load_state_dict(make(sketch=ts.SRHT).state_dict()), "SRHT"),
    ],
)
def test_a_bad_update_is_refused_whole(make, action, message):
    solver = make(seed=1).add(torch.randn(M, N))
    before = solver.sums.clone()
    with pytest.raises(ValueError, match=message):
        action(solver, make)
    assert torch.equal(solver.sums, before) and solver.seed == 1


def test_rows_with_a_bad_target_are_refused_whole():
    solver = SOLVERS["lstsq"]()
    with pytest.raises(ValueError, match="b holds NaN"):
        solver.add_rows(torch.ones(2, N), torch.tensor([1, torch.nan]))
    assert not solver.sums.any()
