"""Digests of code that we did not load: the program's own modules, and functions without a file.

Python does not keep the text that it imported, so a file is held against what is in memory.
"""

import ast
import collections
import contextlib
import functools
import hashlib
import importlib.machinery
import inspect
import marshal
import os
import sys
import time
import warnings
import weakref
from collections.abc import Iterable, Iterator
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from marc_jax.methods.user.sources import parsed

_PYC_HEADER_BYTES = 16


class _Sightings:
    """The text of each module's file when we first met the module. A reload gives a module a new spec."""

    def __init__(self) -> None:
        self.since = time.time()
        self.texts: weakref.WeakKeyDictionary[ModuleType, tuple[object, bytes]] = weakref.WeakKeyDictionary()


_SEEN = _Sightings()


def sha256(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


def first_seen(module: ModuleType, text: bytes) -> bytes:
    if module not in _SEEN.texts or _SEEN.texts[module][0] is not module.__spec__:
        is_edited_script = module.__name__ == "__main__" and _is_newer_than_us(module)
        _SEEN.texts[module] = module.__spec__, b"" if is_edited_script else text
    return _SEEN.texts[module][1]


def _is_newer_than_us(module: ModuleType) -> bool:
    return _SEEN.since < os.stat(str(module.__file__)).st_mtime <= time.time()


def digest_of_imported(module: ModuleType, text: bytes, holders: Iterable[ModuleType]) -> str:
    """The digest of the module's file, which now reads `text`, and of any constants that were set since.

    `holders` are the modules that may hold its functions.
    """
    seen, is_script = first_seen(module, text), module.__name__ == "__main__"
    # A script cannot be reloaded, and is often edited while it runs.
    text = seen if is_script and seen else text
    if text != seen or not _could_be_from(module, text, holders):
        remedy = "Start it again" if is_script else "Reload it and the modules that import it, or restart"
        raise ValueError(
            f"{module.__file__} has changed since this program imported it, so the code that would run is "
            f"not the file's. {remedy}."
        )
    changed = _changed_constants(module, text)
    return sha256(text + repr(changed).encode() if changed else text)


def _could_be_from(module: ModuleType, text: bytes, holders: Iterable[ModuleType]) -> bool:
    # Another loader, such as pytest's, may have rewritten the code.
    if type(getattr(module, "__loader__", None)) is not importlib.machinery.SourceFileLoader:
        return True
    try:
        with warnings.catch_warnings(action="ignore"):
            code = compile(text, str(module.__file__), "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    in_file = set(map(_outline, _nested(code)))
    running = (function.__code__ for holder in holders for function in _functions(vars(holder)))
    return all(_outline(one) in in_file for one in running if one.co_filename == module.__file__) and (
        _outline(_cached_code(module) or code) == _outline(code)
    )


def _cached_code(module: ModuleType) -> CodeType | None:
    """The code in the module's .pyc file, if importing must have read or written that."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        cached = Path(getattr(module.__spec__, "cached", None) or "")
        content, source = cached.read_bytes(), os.stat(str(module.__file__))
        stamp = b"".join((int(x) % 2**32).to_bytes(4, "little") for x in (source.st_mtime, source.st_size))
        is_kept_fresh = not sys.dont_write_bytecode and os.access(cached.parent, os.W_OK)
        if is_kept_fresh or content[:_PYC_HEADER_BYTES].endswith(stamp):
            return marshal.loads(content[_PYC_HEADER_BYTES:])
    return None


def _functions(members: Any, depth: int = 0) -> Iterator[FunctionType]:
    for value in list(members.values()):
        if issubclass(type(value), type) and not depth:
            yield from _functions(vars(value), 1)
        for function in (value, inspect.getattr_static(value, "__wrapped__", None)):
            if type(function) is FunctionType:
                yield function


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _outline(value: Any) -> str:
    """Code without its place in a file, in the same words in every process."""
    if isinstance(value, CodeType):
        names = value.co_name, value.co_names, value.co_varnames
        return f"{names} {value.co_code.hex()} {_outline(value.co_consts)}"
    if isinstance(value, tuple | frozenset):
        parts = map(_outline, value)
        return f"({', '.join(parts if isinstance(value, tuple) else sorted(parts))})"
    return repr(value)


def _is_constant(value: Any) -> bool:
    if type(value) is tuple:
        return all(map(_is_constant, value))
    return isinstance(value, int | float | complex | str | bytes | None)


def _changed_constants(module: ModuleType, text: bytes) -> dict[str, Any]:
    """Those that the file sets once, to another value than they have now."""
    tree, changed = parsed(text), {}
    stores = collections.Counter(
        node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    )
    for statement in tree.body:
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                with contextlib.suppress(ValueError, TypeError):
                    written, now = ast.literal_eval(value), vars(module).get(name)
                    if stores[name] == 1 and _is_constant((written, now)) and written != now:
                        changed[name] = now
    return changed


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


def digest_of_function(function: Any) -> str:
    """Of its code, and of the constants and the functions of its own module that it uses."""
    texts, waiting, seen = [], [innermost(function)], set()
    while waiting:
        one = waiting.pop()
        if not isinstance(one, FunctionType) or one in seen:
            continue
        seen.add(one)
        names = sorted({name for code in _nested(one.__code__) for name in code.co_names})
        used = [*(one.__defaults__ or ()), *(one.__kwdefaults__ or {}).values()]
        used += [one.__globals__[name] for name in names if name in one.__globals__]
        with contextlib.suppress(ValueError):
            used += [cell.cell_contents for cell in one.__closure__ or ()]
        texts += [_outline(one.__code__), *(repr(value) for value in used if _is_constant(value))]
        for value in filter(callable, used):
            helpers = _functions(vars(value)) if isinstance(value, type) else [innermost(value)]
            waiting += [helper for helper in helpers if getattr(helper, "__globals__", 0) is one.__globals__]
    return sha256("\n".join(texts).encode())
