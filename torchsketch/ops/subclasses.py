"""Distributed and nested tensors, as the ordinary tensors that they wrap."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import private


def is_distributed(x: Any) -> bool:
    """Whether ``x`` is a DTensor. Their module is slow to import."""
    return isinstance(x, Tensor) and type(x) is not Tensor and hasattr(x, "device_mesh")


def local(stored: Any) -> Any:
    """This rank's copy of a buffer."""
    if not is_distributed(stored):
        return stored
    return stored.to_local() if all(place.is_replicate() for place in stored.placements) else stored.full_tensor()


def along(function: Callable[[Tensor, int], Tensor], x: Any, dim: int) -> Tensor:
    """``function(x, dim)``, for a function of ordinary tensors that changes the length of that axis alone."""
    if is_distributed(x):
        return _distributed(function, x, dim % x.ndim)
    if isinstance(x, Tensor) and x.is_nested:
        return _nested(function, x, dim % x.ndim)
    return function(x, dim)


def _distributed(function: Callable[[Tensor, int], Tensor], x: Any, dim: int) -> Tensor:
    from torch.distributed.tensor import DTensor, Replicate

    places = [
        Replicate() if place.is_partial() or getattr(place, "dim", None) == dim else place for place in x.placements
    ]
    result = function(x.redistribute(placements=places).to_local(), dim)
    shape = torch.Size([*x.shape[:dim], result.shape[dim], *x.shape[dim + 1 :]])
    stride = torch.empty(shape, device="meta").stride()
    return DTensor.from_local(result, x.device_mesh, places, shape=shape, stride=stride)


def _nested(function: Callable[[Tensor, int], Tensor], x: Any, dim: int) -> Tensor:
    ragged = private.ragged_axis(x)
    if dim == 0 or (x.layout == torch.jagged and dim == ragged):
        raise ValueError(f"cannot reduce dim={dim} of a nested tensor: that axis runs over its tensors, or is ragged")
    if x.layout != torch.jagged:
        return torch.nested.as_nested_tensor([function(part, dim - 1) for part in x.unbind()])
    return torch.nested.nested_tensor_from_jagged(function(x.values(), dim - 1), x.offsets(), x.lengths(), ragged)
