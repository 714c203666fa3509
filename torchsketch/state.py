"""State that is linear in a stream, so that it merges by addition, on one machine or many."""

import hashlib
from collections.abc import Callable
from typing import Any, Self

import torch
import torch.distributed as dist
from torch import Tensor

from .arguments import floating
from .sketches.seeded import CheckpointError, Device, Seeded

MOST_AXES = 8


def finite(name: str, values: Any, device: torch.device) -> Tensor:
    """Values fit to add to a stream: in float64 or complex128, on its device."""
    values = floating(name, values if isinstance(values, Tensor) else _from_sequence(values)).detach()
    values = values.to(device, torch.promote_types(values.dtype, torch.float64))
    stored = values if values.layout == torch.strided else values.to_sparse_coo()._values()
    if not (stored.sum().isfinite() or stored.isfinite().all()):
        raise ValueError(f"{name} holds NaN or infinity, so the whole update was refused")
    return values


def _from_sequence(values: Any) -> Tensor:
    guess = torch.as_tensor(values)
    return torch.as_tensor(values, dtype=torch.promote_types(guess.dtype, torch.float64))


def in_range(name: str, indices: Any, size: int, device: torch.device) -> Tensor:
    indices = torch.as_tensor(indices)
    if indices.numel() and (indices.is_floating_point() or indices.is_complex() or indices.dtype == torch.bool):
        raise TypeError(f"{name} must be integers, got {indices.dtype}")
    indices = indices.to(device, torch.int64)
    low, high = map(int, indices.aminmax()) if indices.numel() else (0, 0)
    if low < 0 or high >= size:
        raise ValueError(
            f"{name} must be in [0, {size}), got {low if low < 0 else high}, so the whole update was refused"
        )
    return indices


class LinearState(Seeded):
    """Sums in float64, or in complex128 from the first complex update on. Sketches are submodules."""

    sums: Tensor

    def __init__(self, shape: tuple[int, ...], seed: int | None, device: Device, **options: Any) -> None:
        super().__init__(seed, device, **options)
        self._reset(shape, torch.float64)

    def _reset(self, shape: tuple[int, ...], dtype: torch.dtype) -> None:
        with torch.inference_mode(False):
            self.register_buffer("sums", torch.zeros(shape, dtype=dtype, device=self.device))

    def _fits(self, shape: tuple[int, ...]) -> bool:
        """Whether sums of this shape could be added."""
        return shape == self.sums.shape

    def _make_room(self, shape: tuple[int, ...], complex_values: bool) -> None:
        if shape != self.sums.shape:
            self._reset(shape, self.sums.dtype)
        if complex_values and not self.sums.is_complex():
            with torch.inference_mode(False):
                self.sums = self.sums.to(torch.complex128)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """A cast would round the sums, so only the device follows."""
        sums = self.sums
        self.sums = sums.new_empty(0)
        try:
            super()._apply(fn, recurse)
        finally:
            self.sums = torch.zeros_like(sums, device=self.device) if sums.is_meta else sums.to(self.device)
        return self

    def _identity(self) -> str:
        return "; ".join(
            f"{part._description} with seed={part.seed}" for part in self.modules() if isinstance(part, Seeded)
        )

    def merge(self, other: Self) -> Self:
        """Add another stream's updates to this one. Both must have the same sizes and seed."""
        if not isinstance(other, LinearState):
            raise TypeError(f"can only merge another {type(self).__name__}, got {type(other).__name__}")
        if other._identity() != self._identity():
            raise ValueError(
                f"streams must have one size and seed to merge, got {self._identity()} and {other._identity()}"
            )
        if other.sums.numel():
            if not self._fits(other.sums.shape):
                raise ValueError(f"cannot merge sums of shape {tuple(other.sums.shape)} into {tuple(self.sums.shape)}")
            self._make_room(other.sums.shape, other.sums.is_complex())
            self.sums += other.sums.to(self.device)
        return self

    def all_reduce(self, group: dist.ProcessGroup | None = None) -> Self:
        """Merge the streams of all ranks, on every rank. Call it once: a second call would add them again.

        Ranks first compare a few integers. If their seeds or sizes differ, all of them raise.
        """
        digest = int.from_bytes(hashlib.sha256(self._identity().encode()).digest()[:7])
        shape = [*self.sums.shape, *[-1] * MOST_AXES][: MOST_AXES + 1]
        mine = torch.tensor([int(self.seed_state), digest, self.sums.is_complex(), *shape], device=self.device)
        gathered = [torch.empty_like(mine) for _ in range(dist.get_world_size(group))]
        dist.all_gather(gathered, mine, group)
        seeds, digests, complexes, *axes = torch.stack(gathered).T.tolist()
        shapes = {tuple(n for n in sizes if n >= 0) for sizes in zip(*axes, strict=True)} - {(0,)}
        if len(set(digests)) > 1 or len(shapes) > 1:
            raise ValueError(
                f"ranks must agree on the seed and the sizes, got seeds {[seed % 2**64 for seed in seeds]} and "
                f"shapes {sorted(shapes)}. This rank has {self._description}"
            )
        if shapes:
            self._make_room(shapes.pop(), any(complexes))
            dist.all_reduce(self.sums, group=group)
        return self

    def _check_checkpoint(self, state: dict[str, Any], prefix: str) -> None:
        super()._check_checkpoint(state, prefix)
        for name, part in self.named_children():
            if isinstance(part, Seeded):
                part._check_checkpoint(state, f"{prefix}{name}.")
        sums = state.get(prefix + "sums")
        if sums is None or sums.dtype not in (torch.float64, torch.complex128) or not self._can_load(sums.shape):
            found = "none" if sums is None else f"{sums.dtype} of shape {tuple(sums.shape)}"
            raise CheckpointError(f"cannot load: {self._description} needs float64 sums that fit it, got {found}")
        if (sums.shape, sums.dtype) != (self.sums.shape, self.sums.dtype):
            self._reset(sums.shape, sums.dtype)

    def _can_load(self, shape: tuple[int, ...]) -> bool:
        return self._fits(shape)
