"""What a call costs in other dtypes and directions, at other sizes, in memory and in overhead."""

from functools import partial

import torch

import torchsketch as ts

from timing import milliseconds, peak_bytes, race, table
from transforms import TRANSFORMS


def timed(functions, device, rounds=7):
    for function in functions.values():
        function()
    return race(functions, device, rounds, keep=functions)


def dtypes(device):
    def rows():
        for kind in (ts.SparseJL, ts.CountSketch, ts.SRHT, ts.CirculantJL):
            S, calls = kind(16384, 1024, device=device), {}
            for dtype in (torch.float32, torch.bfloat16, torch.float64):
                calls[dtype] = partial(S, torch.randn(1024, 16384, device=device).to(dtype))
                calls[dtype, "adjoint"] = partial(S.adjoint, torch.randn(1024, 1024, device=device).to(dtype))
            yield kind.__name__, *map(milliseconds, timed(calls, device).values())

    table(["ms on (1024, 16384) to 1024", "float32", "adjoint", "bfloat16", "adjoint", "float64", "adjoint"], rows())


def scaling(device):
    small, large = (torch.randn(lines, 16384, device=device) for lines in (1024, 10240))

    def rows():
        for name, (kind, call, _) in TRANSFORMS.items():
            S = kind(16384, 1024, device=device)
            calls = {len(x): partial(call, S, x) for x in (small, large)}
            times = timed(calls, device, 3)
            extra = (max(peak_bytes(function, device) - function().nbytes, 0) for function in calls.values())
            yield name, f"{times[10240] / times[1024]:.1f}x", *(f"{size / 2**20:.0f}" for size in extra)

    table(
        ["(1024, 16384) to 1024", "Time at ten times the rows", "MiB beyond the output", "At ten times the rows"],
        rows(),
    )


def overhead(device):
    x = torch.randn(1, 1024, device=device)
    kinds = (torch.nn.Linear, ts.SparseJL, ts.CountSketch, ts.SRHT, ts.CirculantJL, ts.GaussianJL, ts.RademacherJL)

    def repeat(layer):
        for _ in range(200):
            layer(x)

    def rows():
        for k in (64, 256):
            calls = {kind: partial(repeat, kind(1024, k, device=device).requires_grad_(False)) for kind in kinds}
            yield f"to {k}", *(f"{t / 200 * 1e6:.0f}" for t in timed(calls, device, 15).values())

    table(["µs on (1, 1024)", *(kind.__name__ for kind in kinds)], rows())


def crossover(device):
    def rows():
        for k in (8, 16, 32, 64, 128, 256):
            x, S = torch.randn(4096, 4096, device=device), ts.SparseJL(4096, k, device=device)
            times = timed(
                {"ours": partial(S, x), "dense": partial(torch.nn.functional.linear, x, S.to_dense())}, device
            )
            yield f"{times['dense'] / times['ours']:.1f}x"

    table(
        ["Outputs from (4096, 4096)", "8", "16", "32", "64", "128", "256"],
        [("SparseJL's speed-up over a dense matmul", *rows())],
    )
