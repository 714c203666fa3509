"""Every Triton kernel compiles for real GPUs, as its launcher configures it."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

SHARED_BYTES = {"sm_75": 65536, "sm_80": 166912, "sm_86": 101376, "sm_90": 232448, "sm_100": 232448, "gfx942": 65536}
KERNELS = {"_butterfly", "_collect", "_copy", "_entries", "_gather", "_lift", "_peaks", "_project", "_scatter"}


@pytest.mark.parametrize("target", SHARED_BYTES)
def test_no_spills_no_excess_shared_memory_and_no_tf32(target):
    pytest.importorskip("triton")
    script = Path(__file__).with_name("compile_for.py")
    done = subprocess.run(
        [sys.executable, script, target], env=os.environ | {"TRITON_INTERPRET": "0"}, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    compiled = [json.loads(line) for line in done.stdout.splitlines()]
    assert {found["kernel"] for found in compiled} == KERNELS
    assert [
        found for found in compiled if found["spilled"] or found["tf32"] or found["shared"] > SHARED_BYTES[target]
    ] == []
