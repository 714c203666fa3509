"""The C++ as a Mac builds it: for aarch64, and without OpenMP. ``make portability`` runs these."""

import ctypes
import json
import os
import re
import struct
import subprocess
import sys
from pathlib import Path

import pytest
import torch
from torch.utils._pytree import tree_leaves

import torchsketch as ts
from torchsketch.kernels.cpu import binding
from torchsketch.selfcheck import kernels

import oracle
from cases import ALL
from stored_cases import SEED, wave

ROOT = Path(__file__).parents[2]
FLAGS = ["-std=c++17", "-O3", "-fno-math-errno", "-ffp-contract=fast", "-Wno-psabi", "-pthread"]


def run_in(process, name, fields):
    """What the extension module does, with the kernel in another process."""
    words, pointers, storages = [], [], {}
    for field in tree_leaves(fields, lambda x: not isinstance(x, tuple)):
        for value in field if isinstance(field, tuple) else [field]:
            if torch.is_tensor(value):
                storage = storages.setdefault(value.untyped_storage().data_ptr(), value.untyped_storage())
                pointers.append(
                    (len(words), list(storages).index(storage.data_ptr()), value.data_ptr() - storage.data_ptr())
                )
                value = 0
            words.append(
                struct.pack("<d", value) if isinstance(value, float) else struct.pack("<Q", (value or 0) % 2**64)
            )
    lists = [[bytes([c]) for c in name.encode() + b"\0"], words, [struct.pack("<3Q", *pointer) for pointer in pointers]]
    for items in lists:
        process.stdin.write(struct.pack("<Q", len(items)) + b"".join(items))
    for address, storage in storages.items():
        process.stdin.write(struct.pack("<Q", storage.nbytes()) + ctypes.string_at(address, storage.nbytes()))
    process.stdin.flush()
    for address, storage in storages.items():
        data = process.stdout.read(storage.nbytes())
        assert len(data) == storage.nbytes(), f"{name} crashed"
        ctypes.memmove(address, data, len(data))


@pytest.fixture(scope="module")
def emulator(tmp_path_factory):
    folder, program = ROOT / "kernels" / "cpu", tmp_path_factory.mktemp("aarch64") / "runner"
    sources = Path(__file__).with_name("runner.cpp"), folder / "baseline.cpp", folder / "system.cpp"
    subprocess.run(["aarch64-linux-gnu-g++", *FLAGS, "-static", f"-I{folder}", *sources, "-o", program], check=True)
    with subprocess.Popen(["qemu-aarch64", program], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        yield process


@pytest.fixture
def on_aarch64(emulator, monkeypatch, kernels_only):
    """The names of the kernels that ran there, on three threads."""
    ran, threads = set(), torch.get_num_threads()
    monkeypatch.setattr(binding.native, "run", lambda name, fields: ran.add(name) or run_in(emulator, name, fields))
    monkeypatch.setattr(binding, "PARALLEL_WORK", 0)
    torch.set_num_threads(3)
    yield ran
    torch.set_num_threads(threads)


def test_known_answers_on_aarch64(on_aarch64):
    for case in (
        case for file in sorted(ROOT.glob("tests/format*/answers.json")) for case in json.loads(file.read_text())
    ):
        found = ALL[case["sketch"]](case["in_features"], 10, seed=SEED).partial(wave(40), case["start"])[:10]
        found = torch.view_as_real(found).flatten() if found.is_complex() else found
        oracle.assert_close(found, torch.tensor(case["answer"], dtype=torch.float64))
    assert on_aarch64 >= {"scatter", "hadamard", "block_hadamard", "rounds", "dense"}


def test_every_kernel_on_aarch64(on_aarch64):
    assert kernels.report(torch.device("cpu")) == 0
    S = ts.SparseJL(300, 32, seed=SEED)
    oracle.assert_close(S.to_dense(), oracle.matrix(S))
    A = torch.randn(100, 5, dtype=torch.float64)
    torch.testing.assert_close(ts.linalg.lstsq(A, A[:, 0]).solution, torch.eye(5).double()[0])
    assert on_aarch64 == set(re.findall(r'kernel<.*>\("(\w+)"\)', (ROOT / "kernels/cpu/kernels.h").read_text()))


COUNTING_THREADS = """
import os, threading, torch, torchsketch as ts
from torchsketch.kernels.cpu import binding
assert not binding.native.openmp
S, x, seen, done = ts.SparseJL(2**20, 64), torch.ones(1, 2**20).expand(500, -1), set(), threading.Event()
def watch():
    while not done.wait(0.001):
        seen.add(len(os.listdir("/proc/self/task")))
torch.set_num_threads(3)
S(x[:1])
threading.Thread(target=watch).start()
before = len(os.listdir("/proc/self/task"))
S(x)
done.set()
assert max(seen) == before + 2, (seen, before)
"""


def test_a_build_without_openmp_uses_threads_and_passes_the_kernel_tests(tmp_path):
    building = [
        sys.executable,
        "setup.py",
        "--quiet",
        "build",
        "--force",
        f"--build-base={tmp_path}",
        f"--build-lib={tmp_path / 'lib'}",
    ]
    subprocess.run(building, cwd=ROOT, env=os.environ | {"TORCHSKETCH_OPENMP": "0"}, check=True)
    using = {"cwd": tmp_path, "env": os.environ | {"PYTHONPATH": str(tmp_path / "lib")}, "check": True}
    using["env"].pop("PYTEST_XDIST_WORKER", None)
    subprocess.run([sys.executable, "-c", COUNTING_THREADS], **using)
    subprocess.run(
        [sys.executable, "-m", "pytest", "-q", ROOT / "tests/kernels/test_cpu.py", "-k", "not baseline"], **using
    )
