"""A quantizer's centre as ±1, so that it survives what a seed survives. Codes mean nothing without its every bit."""

import torch
from torch import Tensor

from .identity import CheckpointError, unequal_sizes


def _checksum(words: Tensor) -> Tensor:
    return words.sum(0, keepdim=True, dtype=torch.int32) + 1


def encode(centre: Tensor) -> Tensor:
    """``(features + 1, 32)``: the bits of each float32, the lowest first, and then of their checksum."""
    words = centre.to(torch.float32).contiguous().view(torch.int32)
    bits = torch.cat([words, _checksum(words)])[:, None] >> torch.arange(32, device=centre.device) & 1
    return (1 - 2 * bits).to(torch.float32)


def decode(signs: Tensor) -> Tensor:
    weights = torch.ones((), dtype=torch.int32, device=signs.device) << torch.arange(
        32, dtype=torch.int32, device=signs.device
    )
    words = ((signs < 0) * weights).sum(1, dtype=torch.int32)
    smallest, largest = torch.stack(signs.abs().aminmax()).tolist()
    if unequal_sizes(smallest, largest, signs.dtype) or not torch.equal(_checksum(words[:-1]), words[-1:]):
        raise CheckpointError("the quantizer's 'centre_bits' are damaged, or are an average of different centres")
    return words[:-1].view(torch.float32)
