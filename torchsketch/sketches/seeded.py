"""A module whose whole state is a seed, and the stored format of that state."""

from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import _disable_current_modes

from ..arguments import seed_or_random
from ..kernels.plans import Purpose
from ..kernels.reference.hashing import lane_key, signed

FORMAT_VERSION = 1
KEYS = ("seed_state", "format_version", "description")

Device = torch.device | str | int | None


def child_seed(seed: int, number: int) -> int:
    """One of many independent seeds that a seed names."""
    return int(lane_key(torch.tensor(signed(seed), device="cpu"), Purpose.CHILD_SEEDS.value, number)) % 2**64


class CheckpointError(ValueError, RuntimeError):
    """A ``state_dict`` does not fit the module. PyTorch raises ``RuntimeError`` for that, so this is one too."""


class Seeded(nn.Module):
    seed_state: Tensor
    format_version: Tensor
    description: Tensor

    def __init__(self, seed: int | None, device: Device, **options: Any) -> None:
        """Options that are None stay out of the description, so a new option leaves old checkpoints valid."""
        super().__init__()
        self._options = ", ".join(f"{name}={value!r}" for name, value in options.items() if value is not None)
        self._description = f"{type(self).__name__}({self._options})"
        self._store(seed_or_random(seed), device)

    def _store(self, seed: int, device: Device) -> None:
        self._last_seed = seed  # for the meta device, where tensors hold nothing
        with torch.inference_mode(False):
            self.register_buffer("seed_state", torch.tensor(signed(seed), device=device))
            self.register_buffer("format_version", torch.tensor(FORMAT_VERSION, device=device))
            self.register_buffer(
                "description", torch.tensor(list(self._description.encode()), dtype=torch.uint8, device=device)
            )

    @property
    def seed(self) -> int:
        """The integer that names the matrix. Reading it waits for a GPU."""
        if self.seed_state.is_meta or type(self.seed_state) is not Tensor:
            return self._last_seed
        with _disable_current_modes():
            return int(self.seed_state) % 2**64

    @property
    def device(self) -> torch.device:
        return self.seed_state.device

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        """Only the device follows a conversion: ``to_empty`` and ``type`` would lose the seed."""
        before, seed = self.seed_state, self.seed
        super()._apply(fn, recurse)
        if self.seed_state is not before:
            self._store(seed, self.device)
        return self

    def _check_checkpoint(self, state: dict[str, Any], prefix: str) -> None:
        where = f"cannot load {prefix[:-1]!r}" if prefix else "cannot load"
        for key in KEYS:
            dtype = getattr(self, key).dtype
            if getattr(state.get(prefix + key), "dtype", None) != dtype:
                raise CheckpointError(f"{where}: the checkpoint needs {prefix + key!r}, as a tensor of {dtype}")
        if state[prefix + "seed_state"].is_meta:
            return
        version = state[prefix + "format_version"].tolist()
        if version != FORMAT_VERSION:
            raise CheckpointError(
                f"{where}: it has format version {version} and this torchsketch reads {FORMAT_VERSION}. "
                "Upgrade torchsketch"
            )
        saved = bytes(state[prefix + "description"].tolist()).decode(errors="replace")
        if saved != self._description:
            raise CheckpointError(
                f"{where}: the checkpoint holds {saved} and this module is {self._description}. "
                "Build it as it was saved"
            )

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *arguments: Any) -> None:
        if any(prefix + key in state_dict for key in KEYS):
            self._check_checkpoint(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *arguments)

    def extra_repr(self) -> str:
        return f"{self._options}, seed={self.seed}"
