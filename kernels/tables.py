"""A seed, and the tables that are made from it.

A table belongs to one value of the seed, never to the tensor that held that value. So it cannot go stale,
and writing the same value again, as DistributedDataParallel does at each step, rebuilds nothing.
"""

import functools
import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Concatenate, NamedTuple, ParamSpec, TypeVar

import torch
from torch import Tensor

Arguments = ParamSpec("Arguments")
Table = TypeVar("Table", bound=Tensor | tuple[Tensor, ...])

TABLES_PER_SEED = 32  # a chain needs two or three a stage; block lengths in a stream could need any number


class Kept(NamedTuple):
    table: Any
    stream: torch.cuda.Stream | None  # on a GPU, the stream that built it
    built: torch.cuda.Event | None


@dataclass(eq=False)
class Seed:
    value: int
    description: str = ""  # of the module that it belongs to
    tables: dict[tuple, Kept] = field(default_factory=dict, repr=False)


NO_SEED = Seed(0)  # for the plain Hadamard transform

_read_by_graphs: dict[int, Any] = {}  # a CUDA graph may be replayed at any time, so these are never freed
_changing = threading.Lock()


def capturing(device: torch.device) -> bool:
    return device.type == "cuda" and torch.cuda.is_available() and torch.cuda.is_current_stream_capturing()


def cached(
    build: Callable[Concatenate[Seed, torch.device, Arguments], Table],
) -> Callable[Concatenate[Seed, torch.device, Arguments], Table]:
    """Keep ``build(seed, device, *hashable_arguments)`` for as long as the seed lives."""

    @functools.wraps(build)
    def lookup(seed: Seed, device: torch.device, /, *arguments: Arguments.args, **keywords: Arguments.kwargs) -> Table:
        key = (lookup, device, *arguments, *keywords.items())
        kept = seed.tables.get(key)
        if kept is not None:
            if kept.stream is not None:
                _share(kept, device)
            return kept.table
        with torch.inference_mode(False):
            table = build(seed, device, *arguments, **keywords)
        # What a graph builds holds nothing until its replay, and a fake tensor never does.
        if not capturing(device) and all(type(tensor) is Tensor for tensor in tensors_of(table)):
            stream = _current_stream(device)
            with _changing:
                seed.tables[key] = Kept(table, stream, None if stream is None else stream.record_event())
                if len(seed.tables) > TABLES_PER_SEED:
                    del seed.tables[next(iter(seed.tables))]
        return table

    return lookup


def forget(seed: Seed, builder: Callable[..., Any] | None = None, *, keep_bytes: int = 0) -> None:
    """Drop the oldest tables, or those of one cached builder, until the rest take ``keep_bytes`` at most."""
    with _changing:
        for key in reversed([key for key in seed.tables if builder in (None, key[0])]):
            keep_bytes -= tensors_of(seed.tables[key].table)[0].nbytes
            if keep_bytes < 0:
                del seed.tables[key]


def tensors_of(table: Tensor | tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    return table if isinstance(table, tuple) else (table,)


def _current_stream(device: torch.device) -> torch.cuda.Stream | None:
    return torch.cuda.current_stream(device) if device.type == "cuda" else None


def _share(kept: Kept, device: torch.device) -> None:
    """Make a table safe to read in the current stream or graph, without making the host wait."""
    if capturing(device):
        _read_by_graphs[id(kept.table)] = kept.table
    elif (stream := _current_stream(device)) is not None and stream != kept.stream:
        stream.wait_event(kept.built)  # type: ignore[arg-type]
        for tensor in tensors_of(kept.table):
            tensor.record_stream(stream)
