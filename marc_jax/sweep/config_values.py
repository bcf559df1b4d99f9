"""A config's values in one spelling, and in types that JSON can store."""

import contextlib
import json
import math
import numbers
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

_MAX_NESTING = 4


def value_text(value: Any) -> str:
    return value if isinstance(value, str) else json.dumps(value)


@contextlib.contextmanager
def located(where: str, known: str = "") -> Iterator[None]:
    """Puts `where` before an error's message, in place of the prefix `known`."""
    try:
        yield
    except (ValueError, TypeError) as error:
        raise ValueError(f"{where}: {str(error).removeprefix(known)}") from None


def listed(values: Any) -> list[Any]:
    several = isinstance(values, list | tuple | range) or getattr(values, "ndim", 0) > 0
    return list(values) if several else [values]


def distinct(name: str, values: list[Any]) -> tuple[Any, ...]:
    if not values:
        raise ValueError(f"{name} is empty")
    seen = set()
    for value in values:
        if value in seen:
            raise ValueError(f"{name} has {value!r} twice")
        seen.add(value)
    return tuple(values)


def plain(name: str, value: Any, depth: int = 0) -> Any:
    """`value` in hashable built-in types, with whole numbers as int, so that 1e4 is a count."""
    if hasattr(value, "__array__"):
        value = np.asarray(value).tolist()
    if isinstance(value, str):
        return value.strip().lower()
    if value is None or isinstance(value, bool):
        return value
    if isinstance(value, numbers.Integral) and abs(int(value)) < 2**63:
        return int(value)
    if isinstance(value, float) and math.isfinite(value):
        return int(value) if value.is_integer() and abs(value) < 2**53 else value
    if isinstance(value, list | tuple) and depth < _MAX_NESTING:
        return tuple(plain(name, entry, depth + 1) for entry in value)
    raise ValueError(f"{name} must be a finite number, a name or a list of them, got {value!r:.80}")


def as_written(name: str, value: Any) -> Any:
    """A copy of `value` for a user's function, whose letter case and floats are its own business."""

    def as_built_in(entry: Any) -> Any:
        return dict(entry) if isinstance(entry, Mapping) else entry.tolist()

    try:
        return json.loads(json.dumps(value, allow_nan=False, default=as_built_in))
    except (ValueError, TypeError, AttributeError, RecursionError):
        raise ValueError(
            f"{name} must be a finite number, text, or a list or table of them, got {value!r:.80}"
        ) from None
