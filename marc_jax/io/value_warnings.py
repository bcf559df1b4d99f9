"""Warnings about a variable's values, which a reader of many parts gives once."""

import contextlib
import contextvars
import warnings
from collections.abc import Iterator

_GIVEN: contextvars.ContextVar[set[str]] = contextvars.ContextVar("given")


@contextlib.contextmanager
def not_repeating(given: set[str]) -> Iterator[None]:
    """Leave out warnings on the subjects in `given`, and add to it."""
    token = _GIVEN.set(given)
    try:
        yield
    finally:
        _GIVEN.reset(token)


def warn_of_values(subject: str, message: str, stacklevel: int) -> None:
    given = _GIVEN.get(set())
    if subject not in given:
        warnings.warn(message, stacklevel=stacklevel + 1)
        given.add(subject)
