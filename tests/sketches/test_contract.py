"""What every sketch promises about shapes, dtypes and values, on every back end."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

import torchsketch as ts

import oracle
from cases import ALL, CLASSES, every_class, every_sketch

D, K = 22, 6


@pytest.fixture
def S(make, device):
    return make(D, K, seed=7, device=device)


@every_sketch
def test_to_dense_partial_and_sparse_input(S, device):
    M, x = oracle.matrix(S), torch.randn(3, D, dtype=torch.float64, device=device)
    oracle.assert_close(S.to_dense(torch.float64), M)
    oracle.assert_close(S.partial(x[:, :9], 0) + S.partial(x[:, 9:], 9), oracle.apply(M, x))
    for kept in (x * (x > 0), x * (torch.arange(D, device=device) == 13)):  # by dense tiles, and by columns
        oracle.assert_close(S(kept.to_sparse()), oracle.apply(M, kept))


@every_class
def test_dtype_in_is_dtype_out_whatever_the_module_was_cast_to(S, device):
    M = oracle.matrix(S.half())
    for dtype in (torch.float16, torch.bfloat16, torch.float64, torch.complex64, torch.complex128):
        x = torch.randn(2, D, dtype=dtype, device=device).conj()
        assert S(x).dtype == dtype
        oracle.assert_close(S(x), oracle.apply(M, x))
    for x in (torch.arange(D, device=device), torch.arange(D, device=device) > 4):
        assert S(x).dtype == torch.float32
        oracle.assert_close(S(x), oracle.apply(M, x))


@every_class
def test_batch_axes_that_cannot_be_merged(make, device, monkeypatch):
    monkeypatch.setattr("torchsketch.kernels.products.TILE", 150)
    S, x = make(D, K, dim=-2, device=device), torch.randn(2, 3, 2, D, device=device).permute(1, 0, 3, 2)
    before = x.clone()
    y = S(x)
    oracle.assert_close(y, oracle.apply(oracle.matrix(S), x, -2))
    assert y.is_contiguous() and torch.equal(x, before)
    assert y.untyped_storage().data_ptr() != x.untyped_storage().data_ptr()


@every_class
def test_empty_batches_and_blocks(S, device):
    assert S(torch.empty(2, 0, D, device=device)).shape == (2, 0, S.out_features)
    assert S.adjoint(torch.empty(0, S.out_features, device=device)).shape == (0, D)
    assert torch.equal(S.partial(torch.empty(2, 0, device=device), D), torch.zeros(2, S.out_features, device=device))
    assert torch.equal(S(torch.zeros(D, device=device).to_sparse()), torch.zeros(S.out_features, device=device))


@every_class
@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_stays_in_its_row(S, device):
    x = torch.randn(4, D, device=device)
    x[1, 3], x[2, 5] = torch.nan, torch.inf
    y = S(x)
    assert y.isfinite().all(1).tolist() == [True, False, False, True] and y[1].isnan().any()
    assert S.adjoint(y).isfinite().all(1).tolist() == [True, False, False, True]


@every_class
def test_the_seed_alone_names_the_matrix(make):
    before = torch.get_rng_state()
    S, x = make(D, K, seed=3), torch.randn(D, generator=torch.Generator())
    y = S(x)
    assert torch.equal(torch.get_rng_state(), before)
    assert not torch.equal(S.reseed(4)(x), y) and S.seed == 4
    assert torch.equal(S(x), make(D, K, seed=4)(x))
    first, second = make(D, K).seed, make(D, K).seed
    torch.set_rng_state(before)
    assert make(D, K).seed == first != second


@st.composite
def problems(draw):
    """A sketch and a float64 input with permuted, gapped strides."""
    batch = draw(st.lists(st.integers(1, 3), max_size=2))
    dim, d = draw(st.integers(0, len(batch))), 2 * draw(st.integers(2, 40))
    S = ALL[draw(st.sampled_from(list(ALL)))](
        d,
        2 * draw(st.integers(2, d // 2)),
        seed=draw(st.integers(0, 2**64 - 1)),
        dim=dim - draw(st.booleans()) * (len(batch) + 1),
    )
    shape, step = [*batch[:dim], d, *batch[dim:]], draw(st.integers(1, 2))
    order = draw(st.permutations(range(len(shape))))
    stored = torch.randn([shape[axis] * step for axis in order], dtype=torch.float64)
    return S, stored[(slice(None, None, step),) * len(shape)].permute(np.argsort(order).tolist())


@settings(max_examples=150)
@given(problems())
def test_linearity_and_the_adjoint_identity(problem):
    S, x = problem
    other, y = torch.randn_like(x), torch.randn_like(S(x))
    torch.testing.assert_close(S(2 * x - other), 2 * S(x) - S(other), rtol=0, atol=1e-11)
    torch.testing.assert_close((S(x) * y.conj()).sum(), (x * S.adjoint(y).conj()).sum(), rtol=0, atol=1e-10)


@given(problem=problems())
def test_back_ends_agree(problem, device):
    S, x = problem
    with ts.use_backend("reference"):
        y = S(x)
        lifted = S.adjoint(y)
    oracle.assert_close(S.to(device)(x.to(device)), y)
    oracle.assert_close(S.adjoint(y.to(device)), lifted)


def test_every_public_sketch_is_in_the_suite():
    public = {
        name for name in ts.__all__ if isinstance(kind := getattr(ts, name), type) and issubclass(kind, ts.Sketch)
    }
    assert public - {"Sketch"} == set(CLASSES)
