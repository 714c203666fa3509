"""The progress bar of a long run."""

import contextlib
from types import SimpleNamespace
from typing import Any


def progress_bar(total: int | None, unit: str, *, shown: bool, delay: float = 0) -> Any:
    """A context manager with ``update(count)``. It appears after ``delay`` seconds."""
    if not shown:
        return contextlib.nullcontext(SimpleNamespace(update=lambda count: None))
    from tqdm.auto import tqdm  # slow to import

    return tqdm(total=total, unit=f" {unit}", unit_scale=total is None or total >= 10_000, delay=delay)
