"""Every random value, as a function of seed, purpose, lane and index.

PyTorch has no unsigned 64-bit arithmetic, so int64 holds the same bits: products wrap alike, and
right shifts are masked.
"""

import math

import torch
from torch import Tensor

from ..plans import PRIME, REFINED


def signed(bits: int) -> int:
    """The int64 with the same 64 bits."""
    return (bits + 2**63) % 2**64 - 2**63


GOLDEN = signed(0x9E3779B97F4A7C15)


def _shift(z: Tensor, by: int) -> Tensor:
    return (z >> by) & (2 ** (64 - by) - 1)


def _mix(z: Tensor) -> Tensor:
    """SplitMix64's finaliser, a bijection."""
    z = (z ^ _shift(z, 30)) * signed(0xBF58476D1CE4E5B9)
    z = (z ^ _shift(z, 27)) * signed(0x94D049BB133111EB)
    return z ^ _shift(z, 31)


def draw(key: Tensor, counter: Tensor | int) -> Tensor:
    """64 random bits. They also serve as a further key."""
    return _mix(key ^ (signed(counter * GOLDEN) if isinstance(counter, int) else counter * GOLDEN))


def lane_key(seed: Tensor, purpose: int, lane: Tensor | int) -> Tensor:
    return draw(draw(_mix(seed + GOLDEN), purpose), lane)


def _multiply(a: Tensor, b: Tensor, bits: int) -> Tensor:
    """``a * b`` modulo the Mersenne prime ``2**bits - 1``, from halves whose products fit in int64."""
    half, prime = (bits + 1) // 2, 2**bits - 1
    a1, a0, b1, b0 = a >> half, a & (2**half - 1), b >> half, b & (2**half - 1)
    cross = a1 * b0 + a0 * b1
    shifted = (cross >> (half - 1)) + ((cross & (2 ** (half - 1) - 1)) << half)  # cross * 2**half
    return (2 * a1 * b1 + shifted + a0 * b0 % prime) % prime


def polynomial(coefficients: Tensor, point: Tensor, prime: int = PRIME) -> Tensor:
    """Horner's rule modulo a Mersenne prime over 3, with the leading coefficient first."""
    value = torch.zeros_like(point)
    for coefficient in coefficients:
        value = (_multiply(value, point, prime.bit_length()) + coefficient) % prime
    return value


def words(
    seed: Tensor, purpose: int, lane: Tensor | int, index: Tensor, independence: int = 0, lanes: int = 1
) -> Tensor:
    """32 random bits for each lane and index. With ``independence=t``, any t words are independent."""
    if independence:
        coefficients = _shift(draw(lane_key(seed, purpose, 0), torch.arange(independence, device=seed.device)), 3)
        return polynomial(coefficients, index * lanes + lane) & 0xFFFFFFFF
    return (draw(lane_key(seed, purpose, lane), index >> 1) >> (32 * (index & 1))) & 0xFFFFFFFF


def sign(word: Tensor, dtype: torch.dtype) -> Tensor:
    """-1 where the lowest bit is set, and +1 elsewhere."""
    return (1 - 2 * (word & 1)).to(dtype)


def signs(
    seed: Tensor,
    purpose: int,
    lane: Tensor | int,
    index: Tensor,
    dtype: torch.dtype,
    independence: int = 0,
    lanes: int = 1,
) -> Tensor:
    """Random signs, 32 to a word."""
    return sign(words(seed, purpose, lane, index >> 5, independence, lanes) >> (index & 31), dtype)


def exponential(coarse: Tensor, fine: Tensor | None, dtype: torch.dtype) -> Tensor:
    """``-log(1 - u)`` for a uniform u of 31 bits, which ``fine`` extends to 63 where u is tiny. It is never 0."""
    fraction: Tensor | float = 0.5
    if fine is not None:
        fraction = torch.where(coarse < REFINED, (fine.to(dtype) + 0.5) * 2.0**-32, 0.5)
    u = ((coarse >> 1).to(dtype) + fraction) * 2.0**-31
    rest = ((2**31 - 1 - (coarse >> 1)).to(dtype) + (1 - fraction)) * 2.0**-31
    return (u - (1 - rest)) - rest.log()  # the first term restores what rounding took from `rest`


def normals(seed: Tensor, purpose: int, lane: Tensor | int, index: Tensor, dtype: torch.dtype) -> Tensor:
    """Standard normals by Box-Muller: one draw gives indices 2m and 2m + 1."""
    bits = draw(lane_key(seed, purpose, lane), index >> 1)
    low, high = bits & 0xFFFFFFFF, _shift(bits, 32)
    radius = (2 * exponential(low, None, dtype)).sqrt() * sign(high, dtype)
    angle = (((high >> 1) - 2**30).to(dtype) + 0.5) * (math.pi * 2.0**-31)
    return radius * torch.where(index & 1 == 0, angle.cos(), angle.sin())
