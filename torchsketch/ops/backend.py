"""The one place that chooses a back end."""

import contextlib
import functools
import importlib
import os
import shutil
import sysconfig
import warnings
from collections.abc import Iterator
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType

from torch import Tensor

BACKENDS = ("triton", "cpu", "reference")
REMEDIES = {
    "triton": "Install the Triton that matches your PyTorch, a C compiler and Python's headers",
    "cpu": "Install a C++17 compiler, then reinstall torchsketch",
}

forced: ContextVar[str | None] = ContextVar("torchsketch_backend", default=None)


def _checked(name: str) -> str:
    if name not in BACKENDS:
        raise ValueError(f"unknown back end {name!r}: use one of {BACKENDS}")
    return name


@contextlib.contextmanager
def use_backend(name: str | None) -> Iterator[None]:
    """Force ``"triton"``, ``"cpu"`` or ``"reference"`` in this thread, and in the backward of what runs here.

    It overrides the environment variable ``TORCHSKETCH_BACKEND``. ``None`` restores the usual choice.

    >>> with ts.use_backend("reference"):
    ...     ts.backend_for(torch.ones(3))
    'reference'
    """
    token = forced.set(name if name is None else _checked(name))
    try:
        yield
    finally:
        forced.reset(token)


def _check_launcher_tools() -> None:
    """Triton builds its GPU launcher from C on first use."""
    if not (os.environ.get("CC") or shutil.which("gcc") or shutil.which("clang")):
        raise ImportError("no C compiler was found")
    if not Path(sysconfig.get_config_var("INCLUDEPY"), "Python.h").exists():
        raise ImportError("Python.h was not found")


@functools.cache
def _load(name: str, on_gpu: bool) -> ModuleType:
    try:
        if name == "triton" and on_gpu:
            _check_launcher_tools()
        return importlib.import_module(f"torchsketch.kernels.{name}")
    except ImportError as error:
        warnings.warn(
            f"torchsketch's {name!r} back end is missing ({error}), so the slower reference runs instead. "
            f"{REMEDIES[name]}.",
            RuntimeWarning,
            stacklevel=2,
        )
        return _load("reference", on_gpu)


def kernels_for(x: Tensor) -> ModuleType:
    name = forced.get() or os.environ.get("TORCHSKETCH_BACKEND")
    if not name:
        name = "cpu" if x.is_cpu else "triton" if x.is_cuda else "reference"
    elif _checked(name) == "cpu" and not x.is_cpu:
        raise ValueError(f"the 'cpu' back end was forced, but the tensor is on {x.device}")
    return _load(name, x.is_cuda)


def backend_for(x: Tensor) -> str:
    """The name of the back end that would run on ``x``: ``"triton"``, ``"cpu"`` or ``"reference"``."""
    if not isinstance(x, Tensor):
        raise TypeError(f"expected a torch.Tensor, got {type(x).__name__}")
    return kernels_for(x).__name__.rpartition(".")[2]
