"""Sizes and paths that only compiled Triton kernels can reach: on a GPU, or under the PTX simulator."""

import contextlib
import sys

import pytest
import torch

import torchsketch as ts

import oracle
from cases import over

ptxsim = sys.modules.get("ptxsim")
pytestmark = pytest.mark.skipif(not (ptxsim or torch.cuda.is_available()), reason="needs a GPU or the PTX simulator")
simulated = pytest.mark.skipif(not ptxsim, reason="counts the simulator's instructions")
DEVICE = "cuda" if torch.cuda.is_available() else "cpu"


@pytest.fixture(autouse=True)
def _triton(kernels_only):
    with ts.use_backend(None if DEVICE == "cuda" else "triton"):
        yield


def sampled():
    """The simulator runs only the first, a middle and the last program of each launch."""
    return ptxsim.record(sample=3) if ptxsim else contextlib.nullcontext()


@over("BlockSRHT", "CountSketch", "SRHT", "RademacherJL")
def test_more_than_2_to_the_31_elements(make):
    """Only the last few columns of the last line are non-zero, so the last programs must find and write them."""
    S, x = make(8192, 16, seed=0, device=DEVICE), torch.empty(2**18 + 128, 8192, dtype=torch.float16, device=DEVICE)
    M = oracle.matrix(S)
    x[-1], x[-1, -8:] = 0, 1
    with sampled():
        oracle.assert_close(S(x)[-1], oracle.apply(M, x[-1]))
    del x
    y = torch.ones(2**18 + 128, 16, dtype=torch.float16, device=DEVICE)
    with sampled():
        oracle.assert_close(S.adjoint(y)[-1, -8:], oracle.apply(M.T, y[-1])[-8:])


@over("BlockSRHT", "CountSketch", "SRHT", "RademacherJL")
def test_more_than_65535_programs_along_the_batch(make):
    S, x = make(4, 2, seed=0, dim=1, device=DEVICE), torch.randn(70_000, 4, 8, device=DEVICE)
    with sampled():
        oracle.assert_close(S(x)[[0, -1]], oracle.apply(oracle.matrix(S), x[[0, -1]], 1))


@simulated
@pytest.mark.parametrize("length", [2**31 - 1, 2**31 + 1])
@pytest.mark.parametrize("adjoint", [False, True])
def test_a_line_whose_length_just_fits_32_bits(length, adjoint):
    """The simulator faults at any access outside a tensor. The last program must reach the last element."""
    S, x = ts.CountSketch(length, 16, seed=0), torch.empty(length, dtype=torch.float16)
    M = oracle.matrix(S, [length - 1])
    with sampled():
        if adjoint:
            return oracle.assert_close(S.adjoint(torch.ones(16).half())[-1:], M.sum(0))
        x[:4096], x[length // 2 - 4096 : length // 2 + 4096], x[-4096:], x[-1] = 0, 0, 0, 1
        oracle.assert_close(S(x), M[:, 0])


@simulated
@over("BlockSRHT", "CountSketch", "SRHT", "RademacherJL", "RandomRotation")
def test_a_batch_whose_length_just_fits_32_bits(make):
    S, x = make(1, 1, seed=0), torch.ones(1, 1, dtype=torch.float16).expand(2**31 - 1, 1)
    with sampled():
        oracle.assert_close(S.adjoint(x)[-1], oracle.matrix(S)[0])


def test_hadamard_of_2_to_the_26():
    x = torch.zeros(2**26, device=DEVICE)
    x[0] = 1
    with sampled() as launches:
        y = ts.hadamard_transform(x)
    assert len(launches) > 2 if ptxsim else (y == 1).all()


def test_one_long_line_spreads_its_atomics():
    S = ts.CountSketch(2**17 + 5, 9, seed=0, device=DEVICE)
    x = torch.randn(S.in_features, dtype=torch.float64, device=DEVICE)
    oracle.assert_close(S(x), oracle.apply(oracle.matrix(S), x))


@simulated
def test_deterministic_mode_has_no_float_atomics():
    S, x = ts.MaxStable(500, 4, p=3, repeats=2, seed=0), torch.randn(3, 500)

    def run():
        with ptxsim.record() as launches:
            results = [torch.cat([S(x).flatten(), S.norm(x), S.adjoint(x[:, :4]).flatten()]) for _ in range(2)]
        return sum(launch.counts["float_atomics"] for launch in launches) > 0, torch.equal(*results)

    assert run() == (True, False)
    torch.use_deterministic_algorithms(True)
    try:
        assert run() == (False, True)
    finally:
        torch.use_deterministic_algorithms(False)


@simulated
@pytest.mark.parametrize("precision", ["highest", "high"])
def test_tf32_only_when_the_user_allows_it(precision):
    torch.set_float32_matmul_precision(precision)
    try:
        with ptxsim.record() as launches:
            ts.GaussianJL(64, 32)(torch.randn(16, 64))
    finally:
        torch.set_float32_matmul_precision("highest")
    assert (launches[0].counts["tf32"] > 0) == (precision == "high")
