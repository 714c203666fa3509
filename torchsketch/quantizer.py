"""Embeddings in a few bits a coordinate: rotate, then round, as EDEN and RaBitQ do."""

import functools
from collections.abc import Iterator
from math import prod
from typing import Any, Self

import torch
from torch import Tensor

from . import ops
from .inputs import Device, as_tensor, choice, floating, integer, is_array, is_sparse
from .inputs.batches import CHUNK_BYTES, batches_of, row_chunks
from .kernels import reference
from .kernels.backend import Backend
from .kernels.codes import MOST_FEATURES, Layout, Metric, Queries
from .kernels.tiles import TILE, product, spans
from .ops import seeds
from .progress import progress_bar
from .sketches.dense import GaussianJL
from .sketches.hadamard import RandomRotation
from .sketches.seeded import Seeded
from .sketches.unwritten import unwritten
from .stored import CheckpointError, centre

ROUNDS = 4  # two leave the estimates of sparse vectors biased
NARROW = 64  # up to this width no number of rounds is near a uniform rotation, so the quantizer takes a true one
QUERY_TILE = 1024
QUIET_SECONDS = 2  # before a search shows its progress


@functools.lru_cache(maxsize=16)
def _uniform_rotation(seed: int, features: int) -> Tensor:
    """The Q of a Gaussian matrix whose R has a positive diagonal."""
    with torch.inference_mode(False):
        Q, R = torch.linalg.qr(GaussianJL(features, features, seed=seed, device="cpu").to_dense(torch.float64))
        return (Q * R.diagonal().sign()).float()


def _centre_and_square(signs: Tensor) -> tuple[Tensor, float]:
    middle = centre.decode(signs)
    return middle, middle.square().sum().item()


class Quantizer(Seeded):
    """Stores vectors in 1 to 4 bits a coordinate, and searches them without decoding.

    Args:
        features: The length of a vector.
        bits: For each coordinate. A code also has 12 bytes of its own.
        seed: It names the rotation. ``None`` draws one from PyTorch's generator.
        device: Where the state is kept, and where input that is no tensor is worked on.

    Example:
        >>> x = torch.randn(1000, 384)
        >>> Q = ts.Quantizer(384, 2).fit(x)
        >>> codes = Q.encode(x)
        >>> codes.shape
        torch.Size([1000, 108])
        >>> Q.search(x[7], codes, 1)[1]
        tensor([7])
    """

    centre_bits: Tensor

    def __init__(self, features: int, bits: int, *, seed: int | None = None, device: Device = None) -> None:
        features, bits = integer("features", features, 1, 2**30), integer("bits", bits, 1, 4)
        super().__init__(seed, device, features=features, bits=bits)
        self.features, self.bits = features, bits
        self.rotation = (
            RandomRotation(features, rounds=ROUNDS, seed=self.seed, device=device) if features > NARROW else None
        )
        self._set_centre(torch.zeros(features, device="cpu"))

    @property
    def code_bytes(self) -> int:
        """The length of a code."""
        return self._layout.code_bytes

    @property
    def centre(self) -> Tensor:
        """What is subtracted before rounding, in float32. It is zero until :meth:`fit`."""
        return self._centre(self.device)[0].clone()

    def _centre(self, device: torch.device) -> tuple[Tensor, float]:
        """With its squared norm."""
        self._seed()  # refuses the state of another quantizer
        middle, square = seeds.read(self.centre_bits, _centre_and_square)
        return middle.to(device), square

    @property
    def _layout(self) -> Layout:
        return Layout(self.features, self.bits)

    def _set_centre(self, values: Tensor) -> None:
        with torch.inference_mode(False), ops.private.real_values():
            signs = centre.encode(values.detach().cpu().clone())
        with torch.inference_mode(False):
            self.register_buffer(
                "centre_bits", unwritten(torch.tensor(signs.numpy(), device=self.device), signs.numpy())
            )

    def _apply(self, fn: Any, recurse: bool = True) -> Self:
        """``to_empty`` would lose the centre."""
        before = self.centre_bits
        super()._apply(fn, recurse)
        if self.centre_bits is not before:
            self._set_centre(torch.zeros(self.features, device="cpu") if before.is_meta else centre.decode(before))
        return self

    def _check_checkpoint(self, state_dict: dict[str, Any], prefix: str) -> int:
        seed, signs = super()._check_checkpoint(state_dict, prefix), state_dict.get(prefix + "centre_bits")
        if signs is None or signs.shape != self.centre_bits.shape:
            raise CheckpointError(f"it needs 'centre_bits' of shape {tuple(self.centre_bits.shape)}")
        if ops.private.holds_values(signs):
            centre.decode(signs)
        return seed

    def _rotate(self, rows: Tensor, *, back: bool = False) -> Tensor:
        if self.rotation is not None:
            return self.rotation.adjoint(rows) if back else self.rotation(rows)
        matrix = _uniform_rotation(self.seed, self.features).to(rows.device)
        return product(rows, matrix if back else matrix.T)

    def _vectors(self, name: str, x: Any) -> Tensor:
        x = floating(name, x, self.device)
        if x.shape[-1:] != (self.features,) or x.is_complex():
            raise ValueError(
                f"{name} must be real, of features={self.features}, got {x.dtype} of shape {tuple(x.shape)}"
            )
        return (x.to_dense() if is_sparse(x) else x).detach()

    def _refuse_unless_finite(self, name: str, rows: Tensor, squares: Tensor, first: int = 0) -> None:
        """A squared norm shows any NaN or infinity of its row."""
        if not squares.max().item() < torch.inf:
            row = int(squares.isfinite().int().argmin())
            worst = rows[row, rows[row].abs().nan_to_num(torch.inf).argmax()].item()
            raise ValueError(
                f"vector {first + row} of {name} holds {worst}, and its squared norm must be a finite float32"
            )

    def _codes(self, codes: Any) -> Any:
        """They stay unread, if they are a file."""
        codes = codes if is_array(codes) else as_tensor("codes", codes)
        if tuple(codes.shape[-1:]) != (self.code_bytes,) or not str(getattr(codes, "dtype", "uint8")).endswith("uint8"):
            raise ValueError(
                f"{self.signature} needs uint8 codes with a last axis of {self.code_bytes}, "
                f"got {getattr(codes, 'dtype', type(codes).__name__)} of shape {tuple(codes.shape)}"
            )
        return codes

    def fit(self, x: Any) -> Self:
        """Learn the centre, which helps where vectors share a large mean. Codes made before it no longer apply.

        Args:
            x: Vectors on the last axis, or an iterable of batches of them. A sample is enough.

        Returns:
            The quantizer itself.

        Example:
            >>> ts.Quantizer(2, 4).fit(torch.tensor([[1.0, 2.0], [3.0, 6.0]])).centre
            tensor([2., 4.])
        """
        total, count = torch.zeros(self.features, dtype=torch.float64, device="cpu"), 0
        for batch in batches_of("x", x):
            rows = self._vectors("x", batch).reshape(-1, self.features)
            if len(rows):
                self._refuse_unless_finite("x", rows, torch.linalg.vector_norm(rows.float(), dim=1), count)
                total, count = total + rows.cpu().sum(0, dtype=torch.float64), count + len(rows)
        if not count:
            raise ValueError("x holds no vectors")
        self._set_centre(total / count)
        return self

    def encode(self, x: Any) -> Tensor:
        """Round vectors to codes.

        Args:
            x: ``(..., features)``, of any real dtype.

        Returns:
            uint8 ``(..., code_bytes)``.

        Example:
            >>> ts.Quantizer(100, 3).encode(torch.randn(4, 5, 100).half()).shape
            torch.Size([4, 5, 50])
        """
        x = self._vectors("x", x)
        rows, backend, middle = x.reshape(-1, self.features), ops.backend_of(x), self._centre(x.device)[0]
        codes = rows.new_empty(len(rows), self.code_bytes, dtype=torch.uint8)
        for span in spans(len(rows), 2 * backend.tile // self.features):
            centred = (rows[span] - middle).float().contiguous()
            codes[span] = backend.encode(self._rotate(centred), product(centred, middle[:, None])[:, 0], self._layout)
        if len(rows):
            squares = codes[:, -8:-4].clone(memory_format=torch.contiguous_format).view(torch.float32)[:, 0]
            self._refuse_unless_finite("x", rows, squares)
        return codes.view(*x.shape[:-1], self.code_bytes)

    def decode(self, codes: Any) -> Tensor:
        """Give the nearest vectors that the codes allow. They fall a little short: :meth:`inner_products` does not.

        Args:
            codes: uint8 ``(..., code_bytes)``.

        Returns:
            float32 ``(..., features)``.

        Example:
            >>> Q, x = ts.Quantizer(100, 4), torch.randn(50, 100)
            >>> bool((Q.decode(Q.encode(x)) - x).norm() < 0.11 * x.norm())
            True
        """
        codes = as_tensor("codes", self._codes(codes), self.device)
        rows, middle = codes.reshape(-1, self.code_bytes), self._centre(codes.device)[0]
        found = rows.new_empty(len(rows), self.features, dtype=torch.float32)
        for span in spans(len(rows), TILE // 4 // self.features):
            levels, trailer = reference.quantize.unpack(rows[span], self._layout)
            scale, square, _ = trailer.T
            # The best factor is <levels, z> / |levels|^2, and scale = |z|^2 / <levels, z>.
            factor = torch.where(scale > 0, square / scale, 0) / levels.square().sum(1)
            found[span] = self._rotate(levels * factor[:, None], back=True) + middle
        return found.view(*codes.shape[:-1], self.features)

    def _prepare(self, rows: Tensor, first: int) -> Queries:
        middle, centre_square = self._centre(rows.device)
        rotated = self._rotate((rows - middle).float().contiguous())
        integers, terms = ops.backend_of(rows).prepare(rotated, rows.float().contiguous(), middle)
        self._refuse_unless_finite("queries", rows, terms[:, 1], first)
        return Queries(integers, terms, centre_square)

    def _scores(self, rows: Tensor, codes: Any, metric: Metric) -> Iterator[tuple[slice, slice, Tensor]]:
        """Which queries, which codes, and their estimates. Each code is read once."""
        backend: Backend = ops.backend_of(rows) if self.features <= MOST_FEATURES else reference.BACKEND
        tiles = [(span, self._prepare(rows[span], span.start)) for span in spans(len(rows), QUERY_TILE)]
        at_once = TILE // max(min(len(rows), QUERY_TILE), 1)
        if not (isinstance(codes, Tensor) and codes.device == rows.device and codes.is_contiguous()):  # they are copied
            at_once = min(at_once, CHUNK_BYTES // self.code_bytes + 1)
        for some, chunk in zip(spans(codes.shape[0], at_once), row_chunks("codes", codes, at_once), strict=False):
            chunk = chunk.to(rows.device).contiguous()
            for span, queries in tiles:
                yield span, some, backend.score(queries, chunk, self._layout, metric)

    def inner_products(self, queries: Any, codes: Any) -> Tensor:
        """Estimate the inner product of each query with each encoded vector. Over seeds it is unbiased.

        Args:
            queries: ``(..., features)``.
            codes: uint8 ``(..., code_bytes)``.

        Returns:
            float32, with the batch axes of the queries and then those of the codes.

        Example:
            >>> Q = ts.Quantizer(100, 1)
            >>> Q.inner_products(torch.randn(3, 100), Q.encode(torch.randn(50, 100))).shape
            torch.Size([3, 50])
        """
        queries, codes = self._vectors("queries", queries), self._codes(codes)
        rows, batch = queries.reshape(-1, self.features), tuple(codes.shape[:-1])
        codes = codes if len(batch) == 1 else as_tensor("codes", codes).reshape(-1, self.code_bytes)
        found = rows.new_empty(len(rows), prod(batch), dtype=torch.float32)
        for span, some, scores in self._scores(rows, codes, Metric.ip):
            found[span, some] = scores
        return found.view(queries.shape[:-1] + batch)

    def search(
        self, queries: Any, codes: Any, k: int, metric: str = "l2", *, progress: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Find each query's best ``k`` codes by their estimates, in a flat scan of bounded memory.

        Args:
            queries: ``(..., features)``. The work is done on their device.
            codes: uint8 ``(count, code_bytes)``. It may be a memory-mapped file.
            k: How many to find.
            metric: ``"l2"`` for the least squared distance, or ``"ip"`` or ``"cosine"`` for the largest of those.
            progress: Whether a scan that takes over two seconds shows a progress bar.

        Returns:
            The estimates and the rows of ``codes``, each ``(..., k)``, the best first.

        Example:
            >>> Q, x = ts.Quantizer(100, 4), torch.randn(500, 100)
            >>> Q.search(3 * x[:2], Q.encode(x), 1, "cosine")[1]
            tensor([[0],
                    [1]])
        """
        queries, codes = self._vectors("queries", queries), self._codes(codes)
        kind, rows = Metric[choice("metric", metric, ("l2", "ip", "cosine"))], queries.reshape(-1, self.features)
        if len(codes.shape) != 2 or integer("k", k) > codes.shape[0]:
            raise ValueError(f"k={k} needs a matrix of at least that many codes, got shape {tuple(codes.shape)}")
        k, largest, pairs = integer("k", k), kind != Metric.l2, len(rows) * codes.shape[0]
        best: dict[int, tuple[Tensor, Tensor]] = {}  # for each tile of queries
        with progress_bar(pairs, "pairs", shown=progress and pairs > TILE, delay=QUIET_SECONDS) as bar:
            for span, some, scores in self._scores(rows, codes, kind):
                values, indices = scores.topk(min(k, scores.shape[1]), largest=largest)
                if span.start in best:
                    values, indices = (
                        torch.cat(pair, 1)
                        for pair in zip(best[span.start], (values, indices + some.start), strict=True)
                    )
                    values, places = values.topk(min(k, values.shape[1]), largest=largest)
                    indices = indices.gather(1, places)
                best[span.start] = values, indices
                bar.update(scores.numel())
        found = best.values() or [(rows.new_empty(0, k, dtype=torch.float32), rows.new_empty(0, k, dtype=torch.int64))]
        values, indices = (
            (torch.cat(parts) if len(parts) > 1 else parts[0]).view(*queries.shape[:-1], k)
            for parts in zip(*found, strict=True)
        )
        return values, indices
