"""Run the launchers for one GPU target, compiling what they ask for and running nothing.

Usage: compile_for.py TARGET. It prints a line of JSON for each kernel. Triton's interpreter cannot
be turned off within a process, so the test starts this as one of its own.
"""

import json
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import torch
import triton
from triton.backends.compiler import GPUTarget

import torchsketch as ts
from torchsketch import ops
from torchsketch.kernels.plans import Scatter
from torchsketch.kernels.triton import dense, hadamard, launch, scatter


class Driver:
    def __init__(self, name):
        self.target = GPUTarget("hip", name, 64) if name.startswith("gfx") else GPUTarget("cuda", int(name[3:]), 32)

    def get_current_target(self):
        return self.target

    def get_current_device(self):
        return 0

    def get_current_stream(self, device=None):
        return 0


def spilled(compiled):
    if "amdgcn" in compiled.asm:
        return int(re.search(r"\.vgpr_spill_count:\s*(\d+)", compiled.asm["amdgcn"])[1])
    with tempfile.TemporaryDirectory() as folder:
        (cubin := Path(folder, "kernel.cubin")).write_bytes(compiled.asm["cubin"])
        usage = subprocess.check_output([triton.knobs.nvidia.cuobjdump.path, "-res-usage", cubin], text=True)
    return int(re.search(r"STACK:(\d+)", usage)[1])


def compile_only(kernel, programs, *arguments, seen=set(), **options):  # noqa: B006
    compiled = kernel.warmup(*arguments, grid=(programs,), **options)
    if compiled.hash not in seen:
        seen.add(compiled.hash)
        code = compiled.asm.get("ptx") or compiled.asm["amdgcn"]
        found = {
            "spilled": spilled(compiled),
            "shared": compiled.metadata.shared,
            "tf32": bool(re.search(r"mma\S*[tx]f32|mfma\S*xf32", code)),
        }
        print(json.dumps({"kernel": compiled.name, "call": CALL, **found}), flush=True)


def calls(everything):
    """A name, a function and its input. The short list has each kernel at its largest tile in each width of float."""
    f16, bf16, f32, f64 = torch.float16, torch.bfloat16, torch.float32, torch.float64
    d, k = 16384, 1024

    def both(S, lines, dtype):
        for direction, f, n in (("", S, S.in_features), (" adjoint", S.adjoint, S.out_features)):
            yield (
                f"{type(S).__name__} along {S.dim}{direction}",
                f,
                torch.empty((n, lines) if S.dim == 0 else (lines, n), dtype=dtype),
            )

    yield from both(ts.SparseJL(d, k), 256, f16)
    yield from both(ts.SparseJL(d, k, dim=0), 1024, f32)
    yield from both(ts.SparseJL(d, k, independence=8, construction="code"), 1, f64)
    yield "norm", ts.MaxStable(d, k, p=4).norm, torch.empty(256, d)
    yield "entries", lambda x: ops.entries(x[0], Scatter(3, k, 2, p=4.0), x, f64), torch.arange(100)
    yield from both(ts.SRHT(d, k), 16, f32)
    yield "hadamard", ts.hadamard_transform, torch.empty(2, 2**18, dtype=bf16)
    yield from both(ts.GaussianJL(2**20, k), 64, f32)
    yield from both(ts.RademacherJL(2**20, k), 64, bf16)
    if not everything:
        return
    for dtype in (f16, f32, f64):
        for S in (ts.MaxStable(d, k, p=4), ts.SparseJL(d - 1, k - 1, dim=0), ts.CountSketch(d, k, independence=4)):
            yield from both(S, 1001, dtype)
        yield from both(ts.GaussianJL(2**15 + 1, k - 1), 99, dtype)
        yield from both(ts.RademacherJL(2**15, k, independence=8), 1, dtype)
        yield from both(ts.SRHT(d - 1, k - 1), 37, dtype)
        yield from both(ts.SRHT(1001, 99, dim=0), 37, dtype)
        yield "norm", ts.MaxStable(d, k, p=4).norm, torch.empty(3, d, dtype=dtype)
        yield "hadamard", ts.hadamard_transform, torch.empty(64, 128, dtype=dtype)


if __name__ == "__main__":
    triton.runtime.driver.set_active(Driver(sys.argv[1]))
    for module in (dense, hadamard, launch, scatter):
        module.launch = compile_only
    with ts.use_backend("triton"):
        for name, function, x in calls("--everything" in sys.argv):
            CALL = f"{name} on {tuple(x.shape)} {x.dtype}"
            function(x)
        torch.use_deterministic_algorithms(True)
        CALL = "deterministic"
        ts.SparseJL(1000, 64)(torch.empty(3, 1000))
