"""Real processes over gloo, on loopback."""

import datetime
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn

import torchsketch as ts

import oracle
from cases import CLASSES

ROOT = Path(__file__).parents[1]


def data_parallel_ends_with_one_matrix(rank):
    x = torch.randn(2, 5, 22)
    for make in CLASSES.values():
        model = nn.Sequential(nn.Linear(22, 22), make(22, 6, seed=10 + rank))
        model(x)  # so that tables of the wrong seed exist
        wrapped = nn.parallel.DistributedDataParallel(model)
        (wrapped(x[rank]).sum() + wrapped(x[rank]).sum()).backward()
        M = oracle.matrix(make(22, 6, seed=10))
        oracle.assert_close(model[1](x), oracle.apply(M, x))
        oracle.assert_close(model[0].bias.grad, 10 * M.sum(0))


def shards_add_up(rank):
    A = torch.randn(600, 12, dtype=torch.float64)
    for make in (
        lambda seed: ts.RunningSketch(ts.SparseJL(600, 16, seed=seed, dim=0)),
        lambda seed: ts.linalg.StreamingLstsq(600, 12, eps=0.5, seed=seed),
        lambda seed: ts.linalg.StreamingSVD(600, 12, 2, seed=seed),
    ):
        whole = make(1).add(A).sums
        torch.testing.assert_close(make(1).add(A[300 * rank :][:300], 300 * rank).all_reduce().sums, whole)
        torch.testing.assert_close((make(1).add(A) if rank else make(1)).all_reduce().sums, whole)
        with pytest.raises(ValueError, match=r"seeds \[0, 1\]"):
            make(rank).add(A).all_reduce()
    with pytest.raises(ValueError, match="shapes"):
        ts.RunningSketch(ts.SRHT(8, 4, seed=0), (2 + rank,)).all_reduce()


def launch(*arguments):
    """Two ranks under torchrun."""
    options = ["--nproc-per-node=2", "--rdzv-backend=c10d", "--rdzv-endpoint=127.0.0.1:0", "--local-addr=127.0.0.1"]
    environment = os.environ | ({"GLOO_SOCKET_IFNAME": "lo"} if sys.platform == "linux" else {})
    command = [sys.executable, "-m", "torch.distributed.run", *options, *arguments]
    done = subprocess.run(command, env=environment, capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


def test_data_parallel_and_all_reduce():
    assert launch(__file__).count("passed") == 2


def test_the_example():
    assert "2 ranks" in launch(ROOT / "examples" / "distributed.py")


if __name__ == "__main__":
    dist.init_process_group("gloo", timeout=datetime.timedelta(seconds=60))
    torch.manual_seed(0)
    data_parallel_ends_with_one_matrix(dist.get_rank())
    shards_add_up(dist.get_rank())
    dist.destroy_process_group()
    print("passed")
