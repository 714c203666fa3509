"""Registers an operator with the rules that make it differentiable and batchable.

``torch.library.custom_op`` has no forward mode: its tangents are silently zero. So the autograd
kernel is written here, in the way that ``torch.func`` runs PyTorch's own operators.
"""

from collections.abc import Callable
from functools import reduce
from operator import or_
from typing import Any

import torch
from torch import Tensor
from torch._functorch.utils import enable_single_level_autograd_function
from torch.autograd import forward_ad
from torch.autograd.function import _SingleLevelFunction

from .backend import forced, use_backend

library = torch.library.Library("torchsketch", "DEF")
SCHEMA_TYPES = {int: "int", float: "float", bool: "bool", str: "str"}

_KEYS = [f"{layer}{device}" for layer in ("", "Autograd", "Autocast") for device in ("CPU", "CUDA")]
_KEYS += ["ADInplaceOrView", "BackendSelect"]
_PLAIN = reduce(or_, (torch.DispatchKeySet(getattr(torch.DispatchKey, key)).raw_repr() for key in _KEYS))


def _unobserved(x: Tensor, seed: Tensor | None) -> bool:
    """Whether the dispatcher would only pass a call through: no subclass, mode, transform, tracer or profiler."""
    keys = torch._C._dispatch_keys(x) | torch._C._dispatch_tls_local_include_set()
    return (
        not keys.raw_repr() & ~_PLAIN
        and (seed is None or (type(seed) is Tensor and not seed.is_meta))
        and not (torch._C._has_torch_function_unary(x) or torch.autograd._profiler_enabled())
    )


def register(
    name: str, signature: str, plan_type: type, run: Callable, allocate: Callable, backward: Callable, tangent: Callable
) -> Any:
    """Define ``name(x, seed, dim, ...)``, with the fields of a plan as its last arguments.

    ``backward(gradient, chosen, *arguments)`` and ``tangent(direction, chosen, *arguments)`` get every
    argument but x. ``chosen`` holds the results after the first, which are indices.
    """
    fields = ", ".join(f"{SCHEMA_TYPES[kind]} {field}" for field, kind in plan_type.__annotations__.items())
    # Inductor's CUDA graphs would take the tables that a first call caches for their own memory.
    tags = (torch.Tag.pt2_compliant_tag, torch.Tag.cudagraph_unsafe)
    library.define(name + signature.format(plan=fields), tags=tags)
    operator = getattr(torch.ops.torchsketch, name).default

    def forward(ctx: Any, x: Tensor, arguments: tuple) -> Any:
        if _unobserved(x, arguments[0]):
            result = run(x, *arguments)
        else:  # `apply` turns both modes off, but outer levels of torch.func still have to record
            with torch.enable_grad(), forward_ad._set_fwd_grad_enabled(True), torch._C._AutoDispatchBelowAutograd():
                result = operator(x, *arguments)
        ctx.arguments, ctx.backend, ctx.chosen = arguments, forced.get(), ()
        if isinstance(result, tuple):
            ctx.mark_non_differentiable(*result[1:])
            ctx.chosen = result[1:]
        return result

    def vjp(ctx: Any, gradient: Tensor, *_: Any) -> tuple:
        with use_backend(ctx.backend):
            return backward(gradient, ctx.chosen, *ctx.arguments), None

    def jvp(ctx: Any, direction: Tensor, _: None) -> Any:
        with forward_ad._set_fwd_grad_enabled(True):
            result = tangent(direction, ctx.chosen, *ctx.arguments)
        return (result, None) if ctx.chosen else result

    methods = {"forward": staticmethod(forward), "backward": staticmethod(vjp), "jvp": staticmethod(jvp)}
    function: Any = type(name.title(), (_SingleLevelFunction,), methods)

    def differentiate(x: Tensor, *arguments: Any) -> Any:
        with enable_single_level_autograd_function():
            return function.apply(x, arguments)

    def fake(x: Tensor, seed: Tensor | None, *arguments: Any) -> Any:
        if seed is not None and seed.is_meta and not x.is_meta:
            raise ValueError(
                f"the sketch is on the meta device and its input on {x.device}: call to_empty(device=...) first"
            )
        return allocate(x, seed, *arguments)

    def vmap(info: Any, axes: tuple, x: Tensor, seed: Tensor, dim: int, *rest: Any) -> tuple:
        x = x.expand(info.batch_size, *x.shape) if axes[0] is None else x.movedim(axes[0], 0)
        if axes[1] is None:
            return operator(x, seed, dim + 1, *rest), 0
        results = [operator(one, its_seed, dim, *rest) for one, its_seed in zip(x, seed.unbind(axes[1]), strict=True)]
        if isinstance(results[0], tuple):
            return tuple(map(torch.stack, zip(*results, strict=True))), 0
        return torch.stack(results), 0

    library.impl(name, run, "CompositeExplicitAutograd")
    library.impl(name, differentiate, "Autograd")
    torch.library.register_fake(operator, fake, lib=library)
    torch.library.register_vmap(operator, vmap, lib=library)

    def call(x: Tensor, *arguments: Any) -> Any:
        """The operator. Plain calls skip the dispatcher, whose trips into Python cost more than a small product."""
        if torch.compiler.is_compiling() or not _unobserved(x, arguments[0]):
            return operator(x, *arguments)
        if (x.requires_grad and torch.is_grad_enabled()) or forward_ad._current_level >= 0:
            return function.apply(x, arguments)
        return run(x, *arguments)

    return call
