"""A training batch of any structure, taken apart into what runs over examples and what is the same for all."""

import copy
import dataclasses
import numbers
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence, Set
from typing import Any

from .arrays import is_array


def _fields(name: str, value: Any) -> dict[str, Any] | None:
    """The members of a container, by the names that an error would give them."""
    if isinstance(value, Mapping):
        return {f"{name}[{key!r}]": member for key, member in value.items()}
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {f"{name}.{field.name}": getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, list | tuple):
        return {f"{name}[{number}]": member for number, member in enumerate(value)}
    return None


def _refilled(container: Any, members: list[Any]) -> Any:
    if isinstance(container, list | tuple):
        return type(container)(*members) if hasattr(container, "_fields") else type(container)(members)
    if isinstance(container, Mapping):
        found = dict(zip(container, members, strict=True))
        try:
            return type(container)(found)  # type: ignore[call-arg]
        except TypeError:
            if not isinstance(container, MutableMapping):
                return found
            (container := copy.copy(container)).update(found)
            return container
    container = copy.copy(container)
    for field, member in zip(dataclasses.fields(container), members, strict=True):
        object.__setattr__(container, field.name, member)
    return container


def _arrays(name: str, value: Any, *, in_lists: bool = True) -> dict[str, Any]:
    if is_array(value):
        return {name: value}
    fields = (in_lists or not isinstance(value, list)) and _fields(name, value)
    return {key: array for item in (fields or {}).items() for key, array in _arrays(*item, in_lists=in_lists).items()}


def _lists(name: str, value: Any) -> dict[str, Any]:
    """The outermost lists, and tuples of text, which is how a DataLoader collates it."""
    if isinstance(value, list) or (isinstance(value, tuple) and value and all(isinstance(v, str) for v in value)):
        return {name: value}
    return {key: found for item in (_fields(name, value) or {}).items() for key, found in _lists(*item).items()}


def _count(batch: tuple) -> int:
    """Arrays outside lists decide. An array in a list may be a whole field or a single example."""
    outside = {
        name: x.shape[0]
        for part in enumerate(batch)
        for name, x in _arrays(f"batch[{part[0]}]", part[1], in_lists=False).items()
    }
    inside = {name: x.shape[0] for name, x in _arrays("batch", batch).items()}
    lists = {name: len(x) for number, part in enumerate(batch) for name, x in _lists(f"batch[{number}]", part).items()}
    lengths = outside or (inside if len(set(inside.values())) == 1 else lists)
    if len(set(lengths.values())) != 1:
        raise ValueError(f"the batch needs arrays or lists with one first axis, got lengths {lengths}")
    return next(iter(lengths.values()))


class Examples:
    """``parts`` holds, by name, each member of the batch whose first axis runs over the examples."""

    def __init__(self, batch: tuple) -> None:
        self.count = _count(batch)
        self.parts: dict[str, Any] = {}
        self._builders = [self._take_apart(f"batch[{number}]", value) for number, value in enumerate(batch)]

    def rebuilt(self, parts: Mapping[str, Any]) -> tuple:
        """The batch, with other values for its parts."""
        return tuple(build(parts) for build in self._builders)

    def _take_apart(self, name: str, value: Any) -> Callable[[Mapping[str, Any]], Any]:
        if self._runs_over_examples(name, value):
            self.parts[name] = value
            return lambda parts: parts[name]
        builders = [self._take_apart(*item) for item in (_fields(name, value) or {}).items()]
        return lambda parts: _refilled(value, [build(parts) for build in builders]) if builders else value

    def _runs_over_examples(self, name: str, value: Any) -> bool:
        if is_array(value):
            if value.shape[0] != self.count:
                raise self._refusal(name, f"has a first axis of {value.shape[0]}")
            return True
        if isinstance(value, list | tuple) and value and not hasattr(value, "_fields"):
            return self._is_list_of_examples(name, value)
        if _fields(name, value) is not None or isinstance(value, str | bytes) or callable(value):
            return False
        if isinstance(value, Sequence) and len(value) == self.count:
            return True
        holds_examples = any(is_array(x) and x.shape[0] == self.count for x in getattr(value, "__dict__", {}).values())
        collection = hasattr(value, "__getitem__") and hasattr(value, "__len__") and not hasattr(value, "shape")
        if holds_examples or collection or isinstance(value, Iterator | Set):
            raise self._refusal(name, f"is a {type(value).__name__}, which cannot be split")
        return False

    def _is_list_of_examples(self, name: str, value: list | tuple) -> bool:
        arrays, fits = _arrays(name, value).values(), len(value) == self.count
        if arrays and all(x.shape[0] == self.count for x in arrays):
            alike = (
                len({(type(member), getattr(member, "dtype", None), getattr(member, "ndim", None)) for member in value})
                == 1
            )
            if isinstance(value, list) and fits and alike and self.count > 1:
                raise ValueError(
                    f"{name} could be {self.count} examples, or {self.count} fields that each run over the examples. "
                    "Pass fields as a tuple, and examples stacked in one tensor"
                )
            return False
        if isinstance(value, list) and not fits:
            raise self._refusal(name, f"is a list of {len(value)}")
        if isinstance(value, tuple) and fits and self.count > 1 and all(isinstance(v, numbers.Number) for v in value):
            raise self._refusal(name, "is a tuple of as many numbers, which may or may not run over them")
        return fits

    def _refusal(self, name: str, fault: str) -> ValueError:
        return ValueError(
            f"the batch has {self.count} examples, and {name} {fault}. Pass what runs over the examples as a tensor or "
            "a list, and bind anything else to the loss with functools.partial"
        )
