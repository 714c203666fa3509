"""Data that is larger than memory."""

import numpy as np
import pytest
import torch

import torchsketch as ts

import oracle
from cases import over
from memory import peak_megabytes


@over("SparseJL", "SRHT", "CirculantJL-complex")
@pytest.mark.parametrize("dim", [0, 1])
def test_every_kind_of_source_and_destination(make, dim, tmp_path):
    S, x = make(40, 6, dim=dim), torch.randn(40, 40)
    expected = oracle.apply(oracle.matrix(S), x, dim)
    np.save(tmp_path / "x.npy", x.numpy().astype(">f4"))
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(x, x[:, 0]), 7)
    for source in (np.load(tmp_path / "x.npy", "r"), x, x.to_sparse(), iter(x.split(9)), loader):
        oracle.assert_close(ts.sketch_chunks(S, source, chunk_bytes=500, progress=False), expected)
    for out in (torch.empty_like(S(x)), np.memmap(tmp_path / "y", S(x).numpy().dtype, "w+", shape=S(x).shape)):
        assert ts.sketch_chunks(S, x, out, chunk_bytes=500, progress=False) is out
        oracle.assert_close(torch.as_tensor(out), expected)


def test_the_progress_bar_counts_rows(capsys):
    ts.sketch_chunks(ts.SparseJL(40, 6), np.ones((123, 40)))
    assert "123/123" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("dim", "source", "out", "message"),
    [
        (1, [], None, "no batches"),
        (1, torch.ones(5, 40), torch.empty(4, 6), r"out has shape \(4, 6\)"),
        (1, torch.ones(5, 40), torch.empty(6, 6), "filled 5"),
        (1, torch.ones(5, 40), np.empty((5, 6), int), "int64"),
        (0, torch.ones(39, 2), None, "got 39"),
    ],
)
def test_mismatches_are_refused(dim, source, out, message):
    with pytest.raises(ValueError, match=message):
        ts.sketch_chunks(ts.SparseJL(40, 6, dim=dim), source, out, progress=False)


def test_memory_stays_flat_when_the_input_grows_tenfold(tmp_path):
    setup = f"""
import numpy as np
x = np.memmap({str(tmp_path / "x")!r}, "float32", "w+", shape=(100_000, 1000))
y = np.memmap({str(tmp_path / "y")!r}, "float32", "w+", shape=(100_000, 100))
reduce = lambda n: ts.sketch_chunks(ts.SparseJL(1000, 100), x[:n], y[:n], chunk_bytes=4 << 20, progress=False)
reduce(10)
"""
    small, large = peak_megabytes(setup, "reduce(10_000)", "reduce(100_000)")
    assert large < small + 20  # the input grows by 360 MB
