"""Each sketch's matrix in float64, written from docs/reproducibility.md with Python's integers and SciPy.

It shares no code with the library, and reads only a sketch's public attributes.
"""

import math
import zlib

import numpy as np
import scipy.linalg
import torch

MASK, GOLDEN, PRIME = 2**64 - 1, 0x9E3779B97F4A7C15, 2**61 - 1


def integers(values):
    return np.array([int(v) for v in values], dtype=object)


def mix(z):
    z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
    z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
    return z ^ z >> 31


def draw(key, counter):
    return mix(key ^ (counter * GOLDEN & MASK))


def key(seed, purpose, lane):
    return draw(draw(mix((seed + GOLDEN) & MASK), purpose), lane)


def words(seed, purpose, lane, index, independence=None, lanes=1):
    if independence:
        coefficients = [draw(key(seed, purpose, 0), n) >> 3 for n in range(independence)]
        return np.polyval(np.array(coefficients, dtype=object), index * lanes + lane) % PRIME % 2**32
    return (draw(key(seed, purpose, lane), index // 2) >> 32 * (index % 2)) % 2**32


def signs(seed, purpose, lane, index, independence=None, lanes=1):
    distinct, where = np.unique((index // 32).astype(np.int64), return_inverse=True)
    found = words(seed, purpose, lane, integers(distinct), independence, lanes).astype(np.int64)
    return 1.0 - 2 * (found[where] >> (index % 32).astype(np.int64) & 1)


def exponential(numerator, bits):
    u, rest = (((2 * n + 1) / 2 ** (bits + 1)).astype(float) for n in (numerator, 2**bits - 1 - numerator))
    return np.where(u < 0.5, -np.log1p(-np.minimum(u, 0.5)), -np.log(rest))


def normals(seed, purpose, lane, index):
    bits = draw(key(seed, purpose, lane), index // 2)
    low, high = bits % 2**32, bits >> 32
    radius = np.sqrt(2 * exponential(low // 2, 31)) * (1 - 2 * (high % 2)).astype(float)
    angle = math.pi * (((high // 2).astype(float) + 0.5) / 2**31 - 0.5)
    return radius * np.where(index % 2 == 0, np.cos(angle), np.sin(angle))


def scatter(S, purpose, index, blocks, p=None):
    k, independence = S.out_features, getattr(S, "independence", None)
    result = np.zeros((k, len(index)))
    for block, rows in enumerate(np.array_split(np.arange(k), blocks)):
        word = words(S.seed, purpose, block, index, independence, blocks)
        bucket = word * len(rows) // 2**32
        if getattr(S, "construction", None) == "code":
            q = max(n for n in range(2, k // blocks + 1) if all(n % f for f in range(2, n)))
            digits = next(m for m in range(1, 64) if q**m >= S.in_features)
            bucket = sum(index // q**m % q * block**m for m in range(digits)) % q
        weight = blocks**-0.5
        if p:
            coarse, fine = (words(S.seed, purpose, block + n * blocks, index) for n in (1, 2))
            u = np.where(coarse < 2**16, exponential(coarse // 2 * 2**32 + fine, 63), exponential(coarse // 2, 31))
            weight = u ** (-1 / p)
        result[rows[bucket.astype(int)], np.arange(len(index))] = weight * (1 - 2 * (word % 2)).astype(float)
    return result


def sylvester(rows, columns):
    shared = np.bitwise_and.outer(np.asarray(rows, np.int64), np.asarray(columns, np.int64))
    return 1.0 - 2 * (sum(shared >> bit for bit in range(int(shared.max()).bit_length() + 1)) & 1)


def signed_hadamard(seed, purpose, rows, index, independence=None):
    return sylvester(rows, index) * signs(seed, purpose, 0, index, independence)


def padded(n):
    return 2 ** math.ceil(math.log2(n))


def sampled(S, purpose, n):
    draws = draw(key(S.seed, purpose, 1), integers(range(n))).astype(np.uint64).view(np.int64)
    return np.sort(np.argsort(draws)[: S.out_features])


def block_srht(S, index):
    n = max(padded(S.out_features), 256)
    rows, result = sampled(S, 12, n), np.empty((S.out_features, len(index)))
    for block in set(index // n):
        mine, after = index // n == block, signs(S.seed, 12, 2, block * n + integers(rows))
        result[:, mine] = after[:, None] * sylvester(rows, index[mine] % n) * signs(S.seed, 12, 0, index[mine])
    return result / math.sqrt(S.out_features)


def srht(S, index):
    n, mixed = padded(S.in_features), None
    for turn in range(1, S.rounds):
        step = signed_hadamard(S.seed, 7 + 256 * turn, range(n), index) / math.sqrt(n)
        mixed, index = step if mixed is None else step @ mixed, integers(range(n))
    last = signed_hadamard(S.seed, 7, sampled(S, 7, n), index) / math.sqrt(S.out_features)
    return last if mixed is None else last @ mixed


def rademacher(S, purpose, index):
    k = S.out_features
    return np.array([signs(S.seed, purpose, row, index, S.independence, k) for row in range(k)]) / math.sqrt(k)


def explicit(S, index):
    n, t, steps = padded(S.in_features), S.independence, []
    while (kept := padded(math.isqrt(n * S.out_features**2))) < n:
        purpose, strata, width = 8 + 256 * (len(steps) + 1), integers(range(kept)), n // kept
        rows = strata * width + words(S.seed, purpose + 128, 0, strata, t) % width
        steps.append(signed_hadamard(S.seed, purpose, rows, index, t * 2 ** len(steps)) / math.sqrt(kept))
        n, index = kept, strata
    result = rademacher(S, 8, index)
    for step in reversed(steps):
        result = result @ step
    return result


def rotation(S, index):
    d = S.block or S.in_features
    n, blocks = 2 ** int(math.log2(d)), np.eye(S.in_features)[:, index.astype(int)].reshape(-1, d, len(index))
    for number, block in enumerate(blocks):
        for turn in range(S.rounds):
            if turn:
                block[:] = np.concatenate([block[0::2], block[1::2]])
            for last, first in enumerate([0, d - n] if d > n else [0]):
                flips = signs(S.seed, 9 + 256 * (2 * turn + last), 0, number * n + integers(range(n)))
                block[first : first + n] = scipy.linalg.hadamard(n) * flips @ block[first : first + n] / math.sqrt(n)
    return blocks.reshape(S.in_features, -1)


def circulant(S, index):
    halved = 2 if S.form == "paired" else 1
    d, k = S.in_features // halved, S.out_features // halved
    every = integers(range(d))
    a = normals(S.seed, 6, 1, every)
    if S.form != "real":
        a = (a + 1j * normals(S.seed, 6, 2, every)) / math.sqrt(2)
    result = a[(np.arange(d) - np.arange(k)[:, None]) % d] * signs(S.seed, 6, 0, every) / math.sqrt(k)
    if S.form == "paired":
        result = np.block([[result.real, -result.imag], [result.imag, result.real]])
    return result[:, index.astype(int)]


BUILDERS = {
    "SparseJL": lambda S, index: scatter(S, 1, index, S.sparsity),
    "CountSketch": lambda S, index: scatter(S, 2, index, 1),
    "MaxStable": lambda S, index: scatter(S, 3, index, S.repeats, S.p),
    "GaussianJL": lambda S, index: (
        np.array([normals(S.seed, 4, row, index) for row in range(S.out_features)]) / math.sqrt(S.out_features)
    ),
    "RademacherJL": lambda S, index: rademacher(S, 5, index),
    "CirculantJL": circulant,
    "BlockSRHT": block_srht,
    "SRHT": srht,
    "ExplicitJL": explicit,
    "RandomRotation": rotation,
}


def matrix(S, columns=None):
    """The matrix of ``S``, or some of its columns, on the CPU."""
    index = integers(range(S.in_features) if columns is None else columns)
    return torch.from_numpy(BUILDERS[type(S).__name__](S, index))


def identity(version, seed, description):
    record = bytes([version]) + seed.to_bytes(8, "little") + description.encode().ljust(179, b"\0")
    number = int.from_bytes(record + zlib.crc32(record).to_bytes(4, "little"), "little")
    return torch.tensor([1.0 - 2 * (number >> bit & 1) for bit in range(1536)])


def apply(M, x, dim=-1):
    """The product, summed in short runs: some BLAS libraries round a long sum more than the kernels do."""
    x = x.detach().cpu()
    dtype = torch.promote_types(M.dtype, x.dtype)
    runs = zip(x.to(dtype).movedim(dim, -1).split(256, -1), M.T.to(dtype).split(256), strict=True)
    return sum(part @ rows for part, rows in runs).movedim(-1, dim)


def assert_close(actual, expected, roundings=1):
    """Within the rounding of the result's dtype, plus that of sums in float32 or float64.

    The unit is the largest expected magnitude. One rounding is allowed a whole epsilon, because
    Triton's interpreter truncates to bfloat16.
    """
    assert actual.shape == expected.shape
    sums = torch.finfo(torch.promote_types(actual.dtype, torch.float32)).eps
    allowed = roundings * torch.finfo(actual.dtype).eps + 32 * sums
    if expected.numel():
        exact = torch.complex128 if actual.is_complex() else torch.float64
        error, unit = (
            (actual.detach().cpu().to(exact) - expected.detach().cpu()).abs().max(),
            expected.detach().abs().max().cpu(),
        )
        assert error <= allowed * unit, (
            f"off by {error / unit:.2e} of the largest value, where {allowed:.2e} is allowed"
        )
