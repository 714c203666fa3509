"""What a call costs in other dtypes and directions, at other sizes and in memory."""

from functools import partial

import torch

import torchsketch as ts

from timing import milliseconds, peak_bytes, table, timed
from transforms import TRANSFORMS


def dtypes(device):
    def rows():
        for kind in (ts.BlockSRHT, ts.SparseJL, ts.CountSketch, ts.SRHT, ts.CirculantJL):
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
