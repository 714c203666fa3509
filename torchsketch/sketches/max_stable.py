"""Andoni's sketch for l_p norms with p > 2, and precision sampling."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .. import ops, sizing
from ..arguments import floating, integer, real, seed_or_random
from ..kernels.plans import Purpose, Scatter
from ..kernels.reference.hashing import signed
from ..kernels.reference.scatter import blocks_of
from ..kernels.tiles import TILE, wide
from .seeded import Device
from .sparse import HashedSketch


def _median(values: Tensor) -> Tensor:
    """Along the last axis. ``torch.median`` takes the lower of two middles, and has no deterministic GPU kernel."""
    count = values.shape[-1]
    if count == 1:
        return values[..., 0]
    ordered = values.sort(stable=True).values  # NaN comes last
    middle = ordered[..., (count - 1) // 2] / 2 + ordered[..., count // 2] / 2
    return torch.where(ordered[..., -1].isnan(), ordered[..., -1], middle)


class Diagnosis(NamedTuple):
    estimate: Tensor
    noise: Tensor  # the root mean square of the other buckets, as a fraction of the estimate
    biased: Tensor  # whether that is enough to raise the estimate by about 5% or more


class MaxStable(HashedSketch):
    """A linear sketch from which the l_p norm can be read, for ``p > 2``.

    Each repeat divides every coordinate by its own exponential to the power ``1/p``, and adds it with
    a sign to one bucket. The largest bucket is then within a factor of 2 of the norm, two times in three.

    Args:
        out_features: The buckets of all repeats together.
        p: The order of the norm.
        repeats: The median of about ``1 / eps**2`` repeats is within ``1 ± eps``.

    >>> M = ts.MaxStable(10_000, 101 * 256, p=4, repeats=101, seed=0)
    >>> x = 1 / torch.arange(1.0, 10_001)
    >>> bool(0.85 < M.norm(x) / x.norm(4) < 1.15)
    True
    """

    def __init__(
        self,
        in_features: int,
        out_features: int,
        *,
        p: float,
        repeats: int = 1,
        seed: int | None = None,
        dim: int = -1,
        device: Device = None,
    ) -> None:
        p, repeats = real("p", p, 2), integer("repeats", repeats, 1, integer("out_features", out_features))
        super().__init__(in_features, out_features, seed=seed, dim=dim, device=device, p=p, repeats=repeats)
        self.p, self.repeats = p, repeats
        self._plan = Scatter(Purpose.MAX_STABLE.value, self.out_features, repeats, p=p)

    def _from_peaks(self, magnitudes: Tensor) -> Tensor:
        return _median(magnitudes) * math.log(2) ** (1 / self.p)  # an exponential's median is ln 2

    def _peaks_of(self, z: Tensor) -> Tensor:
        return torch.cat([part.abs().amax(-1) for part in blocks_of(z, self.repeats)], -1)

    def _buckets(self, z: Tensor) -> Tensor:
        z = floating("z", z)
        z = z if z.layout == torch.strided else z.to_dense()
        return z.movedim(self._axis(z, self.out_features, "out_features"), -1).to(wide(z.dtype))

    def norm(self, x: Tensor) -> Tensor:
        """Estimate the l_p norm along ``dim``, in one pass that keeps the buckets of a few vectors only."""
        x = floating("the input", x)
        dim = self._axis(x, self.in_features)
        if x.layout != torch.strided:
            return self.estimate(self(x))
        if x.is_complex():  # a bucket's magnitude needs both of its parts
            rows = x.movedim(dim, -1).reshape(-1, self.in_features).split(max(TILE // self.out_features, 1))
            peaks = torch.cat([self._peaks_of(self._along(part.to(wide(x.dtype)), 1)) for part in rows])
            return self._from_peaks(peaks).view(x.shape[:dim] + x.shape[dim + 1 :]).to(x.real.dtype)
        peaks, _ = ops.peaks(x, self.seed_state, dim, self.in_features, *self._plan)
        return self._from_peaks(peaks.abs().movedim(dim, -1)).to(x.dtype)

    def estimate(self, z: Tensor) -> Tensor:
        """Estimate the l_p norm from a sketch. ``estimate(M(x) - M(y))`` is the distance of x and y."""
        z = floating("z", z)
        return self._from_peaks(self._peaks_of(self._buckets(z))).to(z.real.dtype)

    def diagnose(self, z: Tensor) -> Diagnosis:
        """The estimate, and whether small coordinates add up to enough noise to bias it. More buckets cure that.

        >>> M = ts.MaxStable(100_000, 9 * 100, p=4, repeats=9, seed=0)
        >>> M.diagnose(M(torch.ones(100_000))).biased
        tensor(True)
        """
        z = self._buckets(z)
        peaks = self._peaks_of(z)
        estimate = self._from_peaks(peaks)
        unit = estimate.clamp(min=torch.finfo(estimate.dtype).tiny)[..., None]
        squares = torch.cat([part.square().sum(-1) for part in blocks_of(z.abs() / unit, self.repeats)], -1)
        buckets = self.out_features // self.repeats
        noise = _median((squares - (peaks / unit).square()).clamp(min=0) / max(buckets - 1, 1)).sqrt()
        return Diagnosis(estimate, noise, (sizing.max_stable_bias(self.p) * noise.square() > 0.05) | (buckets < 2))

    @classmethod
    def _sizes(cls, in_features: int, promise: sizing.Promise, **keywords: Any) -> dict[str, Any]:
        if "p" not in keywords:
            raise TypeError("MaxStable.for_accuracy needs the keyword p")
        buckets, repeats = sizing.max_stable(promise, in_features, real("p", keywords["p"], 2))
        repeats = promise.require("repeats", keywords.get("repeats"), repeats)
        return {"out_features": buckets * repeats, "repeats": repeats}


def precision_sampling(
    measure: Callable[[Tensor], Tensor],
    n: int,
    *,
    eps: float,
    repeats: int = 1,
    seed: int | None = None,
    device: Device = None,
) -> Tensor:
    """Estimate the sum of ``n`` non-negative terms, most of which need only be known roughly.

    ``measure(tolerance)`` must return each term to within its tolerance, an exponential of mean
    ``eps / repeats``. The result is within ``eps`` of the median of ``repeats`` draws of ``sum * ln(2) / u``
    for exponential ``u``, which tends to the sum.

    >>> terms = torch.full((1000,), 0.01)
    >>> total = ts.precision_sampling(lambda tolerance: terms + tolerance, 1000, eps=0.1, repeats=999, seed=0)
    >>> bool(8 < total < 12)
    True
    """
    plan = Scatter(Purpose.PRECISION.value, integer("repeats", repeats), repeats, p=1.0)
    columns = torch.arange(integer("n", n), device=device)
    key = torch.tensor(signed(seed_or_random(seed)), device=device)
    inverse = ops.entries(key, plan, columns, torch.float64)[1].abs()  # 1 / u
    terms = floating("the result of measure", measure(real("eps", eps) / inverse.amax(0)))
    if terms.shape != (n,):
        raise ValueError(f"measure must return {n} terms, got shape {tuple(terms.shape)}")
    return _median((terms * inverse).amax(1)) * math.log(2)
