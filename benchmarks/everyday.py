"""The calls that people make: sized sketches, rotations, single vectors, half precision and text features."""

import statistics
from functools import partial

import numpy as np
import scipy.sparse
import torch
from sklearn.random_projection import SparseRandomProjection

import torchsketch as ts

from timing import check_agreement, milliseconds, table, timed
from transforms import SHAPES, baseline, label

ODD_SHAPES = [
    ((1000, 12_288), -1, 1000),
    ((200, 100_000), -1, 6460),
    ((20_000, 768), -1, 128),
    ((100_000, 300), 0, 3000),
]
SKETCHES = (
    ts.BlockSRHT,
    ts.SparseJL,
    ts.CountSketch,
    ts.SRHT,
    ts.CirculantJL,
    ts.GaussianJL,
    ts.RademacherJL,
    ts.ExplicitJL,
)


def block_srht(device):
    def rows():
        for shapes in (SHAPES, ODD_SHAPES):
            reads = []
            for shape, dim, k in shapes:
                x, S = torch.randn(shape, device=device), ts.BlockSRHT(shape[dim], k, dim=dim, seed=0, device=device)
                sparse = ts.SparseJL(shape[dim], k, dim=dim, seed=0, device=device)
                calls = {"ours": partial(S, x), "adjoint": partial(S.adjoint, S(x)), "sparse": partial(sparse, x)}
                times = timed({**calls, "plain": baseline(x)}, device, 9)
                reads.append(times["ours"] / times["plain"])
                yield (
                    label(shape, dim, k),
                    milliseconds(times["ours"]),
                    *(f"{times[name] / times['plain']:.1f}" for name in calls),
                )
            yield "**geometric mean**", "", f"**{statistics.geometric_mean(reads):.1f}**", "", ""

    unit = "Copies" if device.type == "cuda" else "Reads"
    table(["BlockSRHT", "ms", unit, "Its adjoint's", "SparseJL's"], rows())


def for_accuracy(device):
    x = torch.randn(1000, 100_000, device=device)

    def rows():
        for kind in (ts.BlockSRHT, ts.SRHT, ts.SparseJL):
            sketches = [kind.for_accuracy(100_000, eps=eps, n_points=1000, device=device) for eps in (0.3, 0.1)]
            times = timed({"plain": baseline(x), **{S: partial(S, x) for S in sketches}}, device, 3)
            yield (
                kind.__name__,
                *(cell for S in sketches for cell in (S.out_features, f"{times[S] / times['plain']:.1f}")),
            )

    unit = "Copies" if device.type == "cuda" else "Reads"
    table(["1,000 points of 100,000", "Outputs at eps=0.3", unit, "Outputs at eps=0.1", unit], rows())


def rotation(device):
    cases = [
        (128, None),
        (384, None),
        (1024, None),
        (3584, None),
        (4096, None),
        (5120, None),
        (11_008, None),
        (14_336, None),
        (4096, 32),
    ]

    def ratios():
        for width, block in cases:
            x, R = (
                torch.randn(2**24 // width, width, device=device),
                ts.RandomRotation(width, block=block, device=device),
            )
            window = 1 << (width.bit_length() - 1)
            plain = x.flatten()[: x.numel() // window * window].view(-1, window)
            check_agreement("the inverse", R.adjoint(R(x)), x)
            times = timed({"ours": partial(R, x), "plain": partial(ts.hadamard_transform, plain)}, device)
            yield f"{times['ours'] / times['plain']:.1f}"

    widths = [f"{width}, block={block}" if block else str(width) for width, block in cases]
    table(["RandomRotation at width", *widths], [("Plain transforms of as many elements", *ratios())])


def against_linear(device):
    """Each cell is the time over that of a frozen ``nn.Linear``."""

    def row(shape, k, dtype, repeats):
        x = torch.randn(shape, device=device).to(dtype)
        layers = [torch.nn.Linear(shape[1], k, bias=False, device=device, dtype=dtype).requires_grad_(False)]
        layers += [*(kind(shape[1], k, device=device) for kind in SKETCHES), ts.RandomRotation(shape[1], device=device)]

        def repeat(layer):
            for _ in range(repeats):
                layer(x)

        linear, *ours = timed(
            {layer: partial(repeat, layer) for layer in layers}, device, 15 if repeats > 1 else 3
        ).values()
        name = f"{shape} to {k}, {str(dtype).removeprefix('torch.')}"
        return name, milliseconds(linear / repeats), *(f"{time / linear:.2f}" for time in ours)

    cases = [
        ((1, 768), 64, torch.float32, 200),
        ((1, 768), 256, torch.float32, 200),
        ((32, 768), 64, torch.float32, 50),
    ]
    cases += [
        ((4096, 4096), 32, torch.float32, 1),
        ((4096, 4096), 256, torch.float32, 1),
        ((1024, 4096), 256, torch.bfloat16, 1),
    ]
    names = [kind.__name__ for kind in (*SKETCHES, ts.RandomRotation)]
    table(["Time over nn.Linear's", "Its ms", *names], (row(*case) for case in cases))


def text_features(device, rows=20_000, width=2**18, per_row=150):
    """Word frequencies follow Zipf's law. scikit-learn gets our matrix, already built."""
    generator = np.random.default_rng(0)
    words = generator.permutation(width)[(width ** generator.random((rows, per_row))).astype(int) - 1]
    parts = generator.random(words.size, np.float32), words.flatten(), np.arange(0, words.size + 1, per_row)
    X = scipy.sparse.csr_matrix(parts, (rows, width))
    X.sum_duplicates()
    x = torch.sparse_csr_tensor(X.indptr, X.indices, X.data, X.shape, device=device, check_invariants=False)

    def cells():
        for k in (256, 1024):
            S = ts.SparseJL(width, k, seed=0, device=device)
            M, model = S.to_sparse().cpu(), SparseRandomProjection(k, density=1e-6, dense_output=True)
            # By columns, which is the form that its product reads without converting.
            model.components_ = scipy.sparse.csc_matrix((M.values().numpy(), M.indices().numpy()), M.shape)
            model.n_components_, model.n_features_in_ = M.shape
            check_agreement("scikit-learn", model.transform(X), S(x))
            ours, theirs = timed({"ours": partial(S, x), "theirs": partial(model.transform, X)}, device, 5).values()
            yield f"to {k}", milliseconds(ours), milliseconds(theirs), f"{theirs / ours:.1f}x"

    table(
        [f"SparseJL on CSR ({rows}, 2^18), {X.nnz // rows} non-zeros a row", "ms", "scikit-learn's", "Speed-up"],
        cells(),
    )
