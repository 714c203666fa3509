"""``python -m torchsketch``: print versions and back ends, and check each kernel against the reference."""

import importlib.metadata
import platform
import sys
from collections.abc import Callable, Iterator

import torch
from torch import Tensor

import torchsketch as ts

WIDTH, LINES = 300, 37


def _version(package: str) -> str:
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return "not installed"


def _devices() -> Iterator[tuple[torch.device, str]]:
    yield torch.device("cpu"), platform.machine()
    for index in range(torch.cuda.device_count()):
        yield torch.device("cuda", index), torch.cuda.get_device_name(index)
    if torch.backends.mps.is_available():
        yield torch.device("mps"), "Metal"


def _checks(device: torch.device) -> Iterator[tuple[str, Callable[[Tensor], Tensor], tuple[int, ...]]]:
    """A name, a function and the shape of its input."""
    for kind in (ts.SparseJL, ts.CountSketch, ts.SRHT, ts.CirculantJL, ts.GaussianJL, ts.RademacherJL, ts.ExplicitJL):
        S = kind(WIDTH, 10, seed=1, device=device)
        yield kind.__name__, S, (LINES, WIDTH)
        yield f"{kind.__name__}.adjoint", S.adjoint, (LINES, 10)
    M = ts.MaxStable(WIDTH, 20, p=3, repeats=3, seed=1, device=device)
    yield "MaxStable.norm", M.norm, (LINES, WIDTH)
    yield "MaxStable, sparse input", lambda x: M(x.to_sparse()), (2, WIDTH)
    yield "SparseJL, dim=0", ts.SparseJL(WIDTH, 64, seed=1, dim=0, device=device), (WIDTH, 1024)
    yield "RandomRotation", ts.RandomRotation(WIDTH, seed=1, device=device), (LINES, WIDTH)
    yield "hadamard_transform", ts.hadamard_transform, (1, 2**18)


def _verdict(function: Callable[[Tensor], Tensor], x: Tensor) -> str:
    try:
        with ts.use_backend("reference"):
            expected = function(x.float())
        error = float((function(x).float() - expected).abs().max() / expected.abs().max())
    except Exception as failure:  # a kernel that does not compile is a finding too
        return f"FAILED ({type(failure).__name__}: {failure})"
    return "ok" if error <= 2 * torch.finfo(x.dtype).eps + 1e-5 else f"MISMATCH ({error:.1e})"


def main() -> int:
    versions = f"torch {torch.__version__}", f"triton {_version('triton')}"
    print(f"torchsketch {ts.__version__}", f"Python {platform.python_version()}", *versions, sep=", ")
    failures = 0
    for device, name in _devices():
        backend = ts.backend_for(torch.empty(0, device=device))
        if backend == "cpu":
            name += ", " + importlib.import_module("torchsketch.kernels.cpu.binding").instruction_set
        print(f"\n{device} ({name}): back end {backend!r}")
        if backend == "reference":
            continue
        dtypes = (torch.float32, torch.float16, torch.bfloat16, torch.float64)
        for label, function, shape in _checks(device):
            x = torch.randn(shape, generator=torch.Generator().manual_seed(0))
            verdicts = {str(dtype)[6:]: _verdict(function, x.to(device, dtype)) for dtype in dtypes}
            failures += sum(verdict != "ok" for verdict in verdicts.values())
            print(f"  {label:24}", *(f"{dtype} {verdict} " for dtype, verdict in verdicts.items()), flush=True)
    print(f"\n{failures} checks failed" if failures else "\nNo check failed")
    return int(failures > 0)


if __name__ == "__main__":
    sys.exit(main())
