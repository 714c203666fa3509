"""Which back end runs, and what happens when one is missing."""

import os
import subprocess
import sys

import pytest
import torch

import torchsketch as ts
from torchsketch import __main__ as self_check
from torchsketch.kernels import cpu


def run(*arguments, **environment):
    done = subprocess.run([sys.executable, *arguments], env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_the_choice(monkeypatch):
    x = torch.ones(1)
    assert (ts.backend_for(x), ts.backend_for(x.to("meta"))) == ("cpu", "reference")
    monkeypatch.setenv("TORCHSKETCH_BACKEND", "reference")
    with ts.use_backend("cpu"):
        assert ts.backend_for(x) == "cpu"
        with pytest.raises(ValueError, match="tensor is on meta"):
            ts.backend_for(x.to("meta"))
    assert ts.backend_for(x) == "reference"
    monkeypatch.setenv("TORCHSKETCH_BACKEND", "cuda")
    with pytest.raises(ValueError, match="unknown back end 'cuda'"):
        ts.SRHT(1, 1)(x)


def test_backward_uses_the_back_end_of_its_forward(monkeypatch):
    S, x = ts.CountSketch(5, 3), torch.ones(5, requires_grad=True)
    with ts.use_backend("reference"):
        y = S(x)
    monkeypatch.delattr(cpu.scatter, "scatter")
    y.sum().backward()
    assert x.grad.abs().tolist() == [1] * 5


MISSING = """
import sys, warnings
import torch, torchsketch as ts
S, x = ts.SRHT(100, 10), torch.randn(100, requires_grad=True)
with ts.use_backend("reference"):
    expected = S(x)
    expected.sum().backward()
assert not {"triton", "torch._dynamo", "sklearn", "torchsketch.kernels.cpu"} & set(sys.modules)
sys.modules["triton"] = sys.modules["torchsketch.kernels.cpu._native"] = None
for name in (None, "triton"):
    with ts.use_backend(name), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        assert torch.equal(S(x), expected) and torch.equal(S(x), expected)
        print(ts.backend_for(x), *(str(warning.message)[:40] for warning in caught), sep="|")
"""


def test_a_missing_back_end_warns_once_and_tells_the_truth():
    assert run("-c", MISSING).splitlines() == [
        "reference|torchsketch's 'cpu' back end is missing ",
        "reference|torchsketch's 'triton' back end is missi",
    ]


def test_the_self_check_passes():
    output = run("-m", "torchsketch", TORCHSKETCH_CPU_ISA="baseline")
    assert "baseline): back end 'cpu'" in output and torch.__version__ in output and "float16 ok" in output


def test_the_self_check_finds_a_broken_kernel(monkeypatch, capsys):
    working = cpu.scatter.scatter
    monkeypatch.setattr(
        cpu.scatter,
        "scatter",
        lambda x, out, seed, plan, start, adjoint: working(x, out, seed, plan, start + 1, adjoint),
    )
    assert self_check.main() == 1
    assert "MISMATCH" in capsys.readouterr().out
