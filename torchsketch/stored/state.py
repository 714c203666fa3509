"""The entries that a seeded module has in a ``state_dict``."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from . import format1
from .identity import FORMAT_VERSION, CheckpointError, Identity, check_version, decode, encode

KEYS = ("identity", "format_version", "seed_state", "description")


def buffers_for(identity: Identity) -> dict[str, np.ndarray]:
    """Loaders that match entries by name and shape need a place to put format 1, so two blanks are kept for it."""
    return {
        "identity": encode(identity),
        "format_version": np.array(FORMAT_VERSION, np.float32),
        "seed_state": np.zeros((), np.float32),
        "description": np.zeros(len(identity.description.encode()), np.float32),
    }


def read_state(state: Mapping[str, Tensor]) -> Identity:
    """Read one module's entries, in any format."""
    for key, value in state.items():
        if not isinstance(value, Tensor):
            raise CheckpointError(f"it needs {key!r} as a tensor, got {type(value).__name__}")
    older = format1.is_held_by(state)
    if older and "format_version" in state:
        check_version(state["format_version"].float().max().item())
    return format1.read(state) if older else decode(state["identity"])


def upgrade_state_dict(state_dict: Mapping[str, Any]) -> dict[str, Any]:
    """Rewrite the sketches of an older checkpoint in the current format.

    ``load_state_dict`` and ``from_pretrained`` do this themselves. It is for loaders that cast or
    match the entries before a module sees them, such as accelerate's and ``torch.distributed.checkpoint``.

    Args:
        state_dict: Of any model. It is not changed.

    Returns:
        A copy that shares all other entries.

    Example:
        >>> S = ts.SRHT(100, 8)
        >>> S.load_state_dict(ts.upgrade_state_dict(ts.SRHT(100, 8, seed=5).state_dict()))
        <All keys matched successfully>
    """
    upgraded = copy.copy(state_dict) if isinstance(state_dict, dict) else dict(state_dict)
    for name, seed_state in state_dict.items():
        prefix = name.removesuffix("seed_state")
        state = {key: state_dict[prefix + key] for key in KEYS if prefix + key in state_dict}
        if prefix != name and "format_version" in state and format1.is_held_by(state):
            for key, value in buffers_for(read_state(state)).items():
                upgraded[prefix + key] = torch.tensor(value, device=seed_state.device)
    return upgraded
