"""Code in memory as text that is the same in every process, and wherever it stood in its file."""

import contextlib
import functools
import inspect
from collections.abc import Iterable, Iterator
from types import CodeType, FunctionType
from typing import Any


def functions_among(values: Iterable[Any]) -> list[FunctionType]:
    """Also the methods of classes, and what decorators hold."""
    found: dict[int, Any] = {}
    waiting = list(values)
    while waiting:
        value = waiting.pop()
        if id(value) in found:
            continue
        found[id(value)], kind = value, type(value)
        if kind is FunctionType:
            waiting += [held for held in _closure(value) if callable(held)]
        elif issubclass(kind, type):
            waiting += [member for member in vars(value).values() if not issubclass(type(member), type)]
        elif kind in (staticmethod, classmethod):
            waiting.append(value.__func__)
        if callable(value):
            waiting.append(inspect.getattr_static(value, "__wrapped__", None))
    return [value for value in found.values() if type(value) is FunctionType]


def _closure(function: FunctionType) -> Iterator[Any]:
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):
            yield cell.cell_contents


def nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from nested(constant)


def outline(value: Any) -> str:
    """Code without its place in a file, in the same words in every process."""
    if isinstance(value, CodeType):
        names = value.co_name, value.co_names, value.co_varnames
        return f"{names} {value.co_code.hex()} {outline(value.co_consts)}"
    if isinstance(value, tuple | frozenset):
        parts = map(outline, value)
        return f"({', '.join(parts if isinstance(value, tuple) else sorted(parts))})"
    return repr(value)


def is_constant(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(is_constant, value))
    return isinstance(value, int | float | complex | str | bytes | None)


def innermost(function: Any) -> Any:
    """What a partial, a decorator, a bound method or an object's `__call__` runs."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return innermost(function.func)
    if inspect.ismethod(function):
        return innermost(function.__func__)
    # A PyTorch module's `__call__` is the library's.
    method = getattr(type(function), "forward", type(function).__call__)
    return inspect.unwrap(method) if isinstance(method, FunctionType) else function


def outline_with_helpers(function: Any) -> str:
    """Its code, and the constants, functions and classes of its own module that it uses."""
    texts, waiting, seen = [], [innermost(function)], set()
    while waiting:
        one = waiting.pop()
        if not isinstance(one, FunctionType) or one in seen:
            continue
        seen.add(one)
        names = sorted({name for code in nested(one.__code__) for name in code.co_names})
        used = [*(one.__defaults__ or ()), *(one.__kwdefaults__ or {}).values(), *_closure(one)]
        used += [one.__globals__[name] for name in names if name in one.__globals__]
        texts += [outline(one.__code__), *(repr(value) for value in used if is_constant(value))]
        # An object stands for its class, as a network does.
        helpers = functions_among(part for value in used for part in (value, type(value)))
        waiting += [helper for helper in helpers if helper.__globals__ is one.__globals__]
    return "\n".join(texts)
