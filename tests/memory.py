"""Two views of how much memory a call takes."""

import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode


class LargestAllocation(TorchDispatchMode):
    """The most elements in any new tensor, also inside our operators."""

    size = 0

    def __torch_dispatch__(self, function, types, arguments=(), keywords=None):
        if function.namespace == "torchsketch":
            with self:
                return function._op_dk(torch.DispatchKey.CompositeExplicitAutograd, *arguments)
        result = function(*arguments, **(keywords or {}))
        fresh = not (function.is_view or function._schema.is_mutable)
        if isinstance(result, torch.Tensor) and fresh and result.layout == torch.strided:
            self.size = max(self.size, result.numel())
        return result


def peak_megabytes(setup, *statements):
    """How far resident memory rises during each statement, in a fresh process."""
    if sys.platform != "linux":
        pytest.skip("reads /proc")
    measures = (
        f"def run():\n    {statement}\nprint(peak_bytes(run, torch.device('cpu')) / 1e6)" for statement in statements
    )
    script = "\n".join(["import torch, torchsketch as ts", "from timing import peak_bytes", setup, *measures])
    folder = Path(__file__).parents[1] / "benchmarks"
    done = subprocess.run([sys.executable, "-c", script], cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return [float(line) for line in done.stdout.splitlines()]
