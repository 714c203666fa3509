import os

import pytest
import torch
from hypothesis import HealthCheck, settings

import torchsketch as ts

if not torch.cuda.is_available():
    os.environ.setdefault("TRITON_INTERPRET", "1")
if "PYTEST_XDIST_WORKER" in os.environ:
    torch.set_num_threads(1)  # workers already fill the cores

settings.register_profile(
    "quick", max_examples=25, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck), database=None
)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


@pytest.fixture(params=["reference", "cpu", "triton"])
def backend(request):
    if request.param == "triton":
        pytest.importorskip("triton")
    with ts.use_backend(request.param):
        assert ts.backend_for(torch.empty(0)) == request.param
        yield request.param


@pytest.fixture
def device(backend):
    """A GPU, where there is one and the back end can use it."""
    return torch.device("cuda" if backend != "cpu" and torch.cuda.is_available() else "cpu")


@pytest.fixture
def poisoned(monkeypatch):
    """Fill new outputs and scratch with NaN, so that an element a kernel skips cannot pass by luck."""
    new_empty = torch.Tensor.new_empty

    def filled(self, *arguments, **keywords):
        result = new_empty(self, *arguments, **keywords)
        return result.fill_(torch.nan if result.is_floating_point() or result.is_complex() else -1)

    monkeypatch.setattr(torch.Tensor, "new_empty", filled)


@pytest.fixture
def deterministic():
    torch.use_deterministic_algorithms(True)
    yield
    torch.use_deterministic_algorithms(False)
