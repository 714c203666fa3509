"""Every example in the docstrings, the README and the docs, and the demo."""

import doctest
import importlib
import re
import runpy
from pathlib import Path

import pytest
import torch

import torchsketch as ts

ROOT = Path(__file__).parents[1]
MODULES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "torchsketch").rglob("*.py"))
    if ">>>" in path.read_text()
]
PAGES = [path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if "```python" in path.read_text()]


@pytest.mark.parametrize("name", MODULES)
def test_docstrings(name):
    result = doctest.testmod(importlib.import_module(name), globs={"torch": torch, "ts": ts})
    assert result.attempted and not result.failed


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_pages(page, tmp_path, monkeypatch):
    """A page's blocks run as one script. They check themselves with assert."""
    monkeypatch.chdir(tmp_path)
    script = "\n".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL))
    assert "assert " in script
    exec(compile(script, page, "exec"), {"__name__": "example"})


def test_the_demo(capsys):
    runpy.run_path(str(ROOT / "examples" / "demo.py"))
    typical = [float(error) for error in re.findall(r"([\d.]+)%,", capsys.readouterr().out)]
    assert len(typical) == 8 and max(typical) < 10  # 4.4% is expected at this width
