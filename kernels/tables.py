"""Tables made from a seed. They live as long as the seed's tensor and follow its value."""

import functools
import weakref
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

Builder = TypeVar("Builder", bound=Callable[..., Any])

TABLES_PER_SEED = 32  # a chain needs two or three a stage; block lengths in a stream could need any number
MATRIX_BYTES = 64 << 20  # a dense matrix over this size is never kept

_tables: weakref.WeakKeyDictionary[torch.UntypedStorage, tuple[int, dict[tuple, Any]]] = weakref.WeakKeyDictionary()


def cached(build: Builder) -> Builder:
    """Remember ``build(seed, *hashable_arguments)`` until the seed changes."""

    @functools.wraps(build)
    def lookup(seed: Tensor, *arguments: Any) -> Any:
        if not _can_keep(seed):
            return build(seed, *arguments)
        # Reading a GPU's seed would stall it, so there the version counter stands for the value.
        stamp = seed.tolist() if seed.is_cpu else seed._version
        storage = seed.untyped_storage()
        kept = _tables.get(storage)
        if kept is None or kept[0] != stamp or len(kept[1]) > TABLES_PER_SEED:
            kept = _tables[storage] = (cast(int, stamp), {})
        stream = torch.cuda.current_stream(seed.device).cuda_stream if seed.is_cuda else None
        key = (build, seed.storage_offset(), stream, arguments)
        if key not in kept[1]:
            with torch.inference_mode(False):
                kept[1][key] = build(seed, *arguments)
        return kept[1][key]

    return cast(Builder, lookup)


def _can_keep(seed: Tensor) -> bool:
    if type(seed) is not Tensor:
        return False
    if seed.is_cpu:
        return True
    # An inference tensor has no version counter, and a CUDA graph must own all the memory it reads.
    return not seed.is_inference() and not (seed.is_cuda and torch.cuda.is_current_stream_capturing())
