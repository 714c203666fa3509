"""Format 2: a module's seed and description as a vector of ±1.

Training tools cast, scale and average every float buffer. All of that keeps the signs, so the signs are the data.
"""

import struct
import zlib
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

FORMAT_VERSION = 2
DESCRIPTION_BYTES = 179
RECORD = struct.Struct(f"<BQ{DESCRIPTION_BYTES}s")  # version, seed and description. Their CRC-32 follows
BITS = 8 * (RECORD.size + 4)


class CheckpointError(ValueError, RuntimeError):
    """A stored state does not fit the module. PyTorch raises ``RuntimeError`` for that, so this is one too.

    Example:
        >>> try:
        ...     ts.SRHT(100, 8).load_state_dict(ts.SRHT(100, 9).state_dict())
        ... except ts.CheckpointError as error:
        ...     print("out_features=9" in str(error))
        True
    """


class Identity(NamedTuple):
    seed: int
    description: str  # the class and the options that name the matrix


def shortened(description: str) -> str:
    """A description that fits the record, with a checksum in place of any excess."""
    text = description.encode()
    if len(text) <= DESCRIPTION_BYTES:
        return description
    return text[: DESCRIPTION_BYTES - 11].decode(errors="ignore") + f"...{zlib.crc32(text):08x}"


def encode(identity: Identity) -> np.ndarray:
    """A set bit is -1, and the lowest bit of a byte comes first."""
    record = RECORD.pack(FORMAT_VERSION, identity.seed, shortened(identity.description).encode())
    data = np.frombuffer(record + zlib.crc32(record).to_bytes(4, "little"), np.uint8)
    return 1 - 2 * np.unpackbits(data, bitorder="little").astype(np.float32)


def unequal_sizes(smallest: float, largest: float, dtype: torch.dtype) -> bool:
    """Where two records differ, their average is smaller than where they agree."""
    rounding = 4 * torch.finfo(dtype).eps if dtype.is_floating_point else 0
    return not smallest > largest * (1 - min(max(rounding, 1e-3), 0.1))


def decode(signs: Tensor) -> Identity:
    if signs.shape != (BITS,):
        raise CheckpointError(f"its 'identity' has shape {tuple(signs.shape)}, and should have ({BITS},)")
    values = np.array(signs.detach().cpu().to(torch.complex128).real.tolist())
    sizes = np.abs(values)
    data = np.packbits(values < 0, bitorder="little").tobytes()
    if not (np.isfinite(sizes).all() and sizes.max() > 0):
        raise CheckpointError("its 'identity' is damaged or was never initialised")
    if unequal_sizes(sizes.min(), sizes.max(), signs.dtype):
        raise CheckpointError(
            "its 'identity' is damaged, or is an average of different seeds. "
            "Models that are averaged must share their seeds: pass seed= where they are built"
        )
    if zlib.crc32(data[:-4]).to_bytes(4, "little") != data[-4:]:
        raise CheckpointError("its 'identity' is damaged: the checksum does not match")
    version, seed, description = RECORD.unpack(data[:-4])
    check_version(version)
    return Identity(seed, description.rstrip(b"\0").decode(errors="replace"))


def check_version(version: float) -> None:
    if version > FORMAT_VERSION + 0.5:
        raise CheckpointError(
            f"it has format version {version:g} and this torchsketch reads up to {FORMAT_VERSION}. Upgrade torchsketch"
        )
