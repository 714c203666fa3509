"""Checks of what users pass, with errors that quote it."""

import math
import numbers
import operator
from typing import Any

import torch
from torch import Tensor
from torch.utils._python_dispatch import _disable_current_modes

FLOATS = (
    torch.float32,
    torch.float16,
    torch.bfloat16,
    torch.float64,
    torch.complex64,
    torch.complex128,
    torch.complex32,
)


def integer(name: str, value: Any, low: int = 1, high: int = 2**63 - 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {name}={value!r} of type {type(value).__name__}")
    if not low <= int(value) <= high:
        limits = f"at least {low}" if int(value) < low else f"at most {high}"
        raise ValueError(f"{name} must be {limits}, got {name}={value}")
    return operator.index(value)


def real(name: str, value: Any, above: float = 0, below: float = math.inf) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, got {name}={value!r} of type {type(value).__name__}")
    if not above < float(value) < below:
        limit = "finite" if below == math.inf else f"less than {below}"
        raise ValueError(f"{name} must be greater than {above} and {limit}, got {name}={value}")
    return float(value)


def choice(name: str, value: Any, options: tuple[str, ...]) -> str:
    if value not in options:
        raise ValueError(f"{name} must be one of {options}, got {name}={value!r}")
    return value


def seed_or_random(seed: int | None) -> int:
    if seed is None:
        with _disable_current_modes():  # a real number, also while a model is built from fake tensors
            return int(torch.randint(2**63 - 1, (), device="cpu"))
    return integer("seed", seed, 0, 2**64 - 1)


def floating(name: str, x: Any) -> Tensor:
    """``x``, with integers and booleans turned into the default float dtype."""
    if not isinstance(x, Tensor):
        hint = (
            "Convert a NumPy array with torch.from_numpy"
            if type(x).__module__ == "numpy"
            else "Convert it with torch.as_tensor"
        )
        raise TypeError(f"{name} must be a torch.Tensor, got {type(x).__module__}.{type(x).__name__}. {hint}")
    if x.dtype in FLOATS:
        return x
    if x.is_floating_point() or x.is_quantized:
        raise TypeError(f"{name} has dtype {x.dtype}: convert it to float16, bfloat16, float32 or float64")
    return x.to(torch.get_default_dtype())
