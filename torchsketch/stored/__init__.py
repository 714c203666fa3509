"""The stored form of a seed: the current format, and the older one that is still read."""

from . import format1
from .identity import FORMAT_VERSION, CheckpointError, Identity
from .state import KEYS, buffers_for, read_state, upgrade_state_dict

__all__ = [
    "FORMAT_VERSION",
    "KEYS",
    "CheckpointError",
    "Identity",
    "buffers_for",
    "format1",
    "read_state",
    "upgrade_state_dict",
]
