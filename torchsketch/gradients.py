"""Sketches of a model's gradients, as data attribution uses them."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap
from torch.utils._pytree import tree_leaves, tree_map_only

from .arguments import floating, integer
from .kernels.tiles import TILE, spans, wide
from .sketches.base import Sketch
from .sketches.dense import RademacherJL
from .sketches.seeded import Device, child_seed

Gradients = Mapping[str, Tensor] | Iterable[Tensor] | Tensor


def _part(sketch: Sketch, rows: Tensor, start: int) -> Tensor:
    """One parameter's share, in float32 or better. Half precision is widened a tile at a time."""
    step = rows.shape[1] if rows.dtype == wide(rows.dtype) else 4 * TILE // max(len(rows), 1)
    parts = (
        sketch._along(rows[:, span].to(wide(rows.dtype)), 1, start + span.start) for span in spans(rows.shape[1], step)
    )
    return sum(parts, rows.new_zeros(len(rows), sketch.out_features, dtype=wide(rows.dtype)))


def _starts(sketch: Sketch, sizes: list[int], hint: str) -> list[int]:
    if sum(sizes) != sketch.in_features:
        raise ValueError(
            f"the gradients have {sum(sizes)} coordinates, and the sketch in_features={sketch.in_features}. {hint}"
        )
    return [0, *accumulate(sizes[:-1])]


def sketch_gradients(sketch: Sketch, gradients: Gradients, *, batched: bool = False) -> Tensor:
    """Sketch the concatenation of per-parameter gradients, in their order, without making it.

    With ``batched=True`` each has a first axis of examples, as ``vmap(grad(...))`` gives them. The result
    is float32, or float64 for float64 gradients.

    >>> model = torch.nn.Linear(10, 5)
    >>> model(torch.randn(10)).sum().backward()
    >>> ts.gradients.sketch_gradients(ts.SparseJL(55, 16), [p.grad for p in model.parameters()]).shape
    torch.Size([16])
    """
    given = gradients.values() if isinstance(gradients, Mapping) else gradients
    parts = [floating("each gradient", part) for part in ([given] if isinstance(given, Tensor) else given)]
    if batched and len({part.shape[:1] for part in parts}) != 1:
        raise ValueError(f"batched gradients need one first axis, got shapes {[tuple(part.shape) for part in parts]}")
    sizes = [part.shape[int(batched) :].numel() for part in parts]
    starts = _starts(sketch, sizes, "Is batched= right?")
    count = len(parts[0]) if batched else 1
    shares = (
        _part(sketch, part.to_dense().reshape(count, size), start)
        for part, size, start in zip(parts, sizes, starts, strict=True)
    )
    total = sum(shares, next(shares))
    return total if batched else total[0]


def per_example(
    sketch: Sketch, model: nn.Module, loss: Callable[..., Tensor], *batch: Any, chunk_size: int = 1
) -> Tensor:
    """The sketched gradient of each example's loss, as ``(examples, out_features)``.

    The gradient is over the parameters that require one, and their ``.grad`` is left alone.

    Args:
        loss: ``loss(model, *example)`` returns a scalar. An example keeps a first axis of length 1.
        batch: Tensors, or dicts of them, whose first axis runs over the examples.
        chunk_size: With 1, any model works, and each parameter's gradient is freed as soon as it is
            sketched. More runs that many examples together under ``vmap``, which suits small models.

    >>> model, x, y = torch.nn.Linear(10, 5), torch.randn(8, 10), torch.randint(5, (8,))
    >>> loss = lambda model, x, y: torch.nn.functional.cross_entropy(model(x), y)
    >>> ts.gradients.per_example(ts.SparseJL(55, 16), model, loss, x, y).shape
    torch.Size([8, 16])
    """
    weights = {name: weight.detach() for name, weight in model.named_parameters() if weight.requires_grad}
    starts = _starts(
        sketch, [weight.numel() for weight in weights.values()], "Count the parameters that require a gradient"
    )
    counts = {len(leaf) for leaf in tree_leaves(batch) if isinstance(leaf, Tensor)}
    if len(counts) != 1:
        raise ValueError(f"the batch needs tensors with one first axis, got lengths {sorted(counts)}")
    first = next(iter(weights.values()))
    result = first.new_zeros(counts.pop(), sketch.out_features, dtype=sketch._result_dtype(wide(first.dtype)))

    def value(weights: dict[str, Tensor], example: tuple) -> Tensor:
        return loss(lambda *arguments, **keywords: functional_call(model, weights, arguments, keywords), *example)

    def examples(index: Any) -> tuple:
        return tree_map_only(Tensor, lambda tensor: tensor[index], batch)

    if integer("chunk_size", chunk_size) > 1:
        for span in spans(len(result), chunk_size):
            found = vmap(grad(value), (None, 0), randomness="different")(weights, examples((span, None)))
            result[span] = sketch_gradients(sketch, found, batched=True).detach()
        return result

    def absorb(start: int, weight: Tensor) -> None:
        assert weight.grad is not None
        result[span] += _part(sketch, weight.grad.to_dense().reshape(1, -1), start)
        weight.grad = None

    for weight, start in zip(weights.values(), starts, strict=True):
        weight.requires_grad_().register_post_accumulate_grad_hook(partial(absorb, start))
    with torch.enable_grad():
        for span in spans(len(result), 1):
            value(weights, examples(span)).backward(inputs=list(weights.values()))
    return result


class TrakProjector:
    """A projector for ``trak.TRAKer(projector=...)``, with another matrix for each ``model_id``.

    Its entries have variance 1, like those of TRAK's own projectors.

    Args:
        sketch: The class to use. The default is TRAK's distribution, and ``SparseJL`` is far quicker.

    >>> ts.gradients.TrakProjector(55, 16).project(torch.randn(8, 55), model_id=0).shape
    torch.Size([8, 16])
    """

    def __init__(
        self,
        grad_dim: int,
        proj_dim: int,
        seed: int = 0,
        *,
        sketch: Callable[..., Sketch] = RademacherJL,
        device: Device = None,
    ) -> None:
        self.grad_dim, self.proj_dim, self.device = grad_dim, proj_dim, device
        self.seed = integer("seed", seed, 0, 2**64 - 1)
        self.sketch, self.model_id = sketch(grad_dim, proj_dim, seed=child_seed(seed, 0), device=device), 0
        self.proj_type = self.sketch._description  # TRAK saves this, and refuses to mix results of two kinds

    def project(self, grads: Gradients, model_id: int) -> Tensor:
        if model_id != self.model_id:
            self.sketch.reseed(child_seed(self.seed, integer("model_id", model_id, 0)))
            self.model_id = model_id
        return sketch_gradients(self.sketch, grads, batched=True) * self.proj_dim**0.5

    def free_memory(self) -> None:
        """Drop the tables that the sketch has cached."""
        self.sketch.reseed(self.sketch.seed)
