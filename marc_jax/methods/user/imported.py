"""What runs in a module that the program has imported itself, and whether that is still its file's code.

Python does not keep the text that it imported, so the file is held against what is in memory.
"""

import ast
import collections
import contextlib
import importlib.machinery
import inspect
import marshal
import os
import sys
import time
import warnings
import weakref
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

from marc_jax.methods.user.outlines import is_constant, nested, outline
from marc_jax.methods.user.sources import parsed

_PYC_HEADER_BYTES = 16


class _Sightings:
    """Each module's text when we first met it. A reload gives a module a new spec, and so a new start."""

    def __init__(self) -> None:
        self.since = time.time()
        self.earlier = {
            name: inspect.getattr_static(x, "__spec__", None) for name, x in sys.modules.copy().items()
        }
        self.texts: weakref.WeakKeyDictionary[ModuleType, tuple[object, bytes | None]] = (
            weakref.WeakKeyDictionary()
        )


_SEEN = _Sightings()


def first_seen(module: ModuleType, text: bytes) -> bytes | None:
    """None if the module was there before this package, and its file was written after."""
    if module not in _SEEN.texts or _SEEN.texts[module][0] is not module.__spec__:
        is_earlier = _SEEN.earlier.get(module.__name__, "absent") is module.__spec__
        is_edited = is_earlier and _SEEN.since < os.stat(str(module.__file__)).st_mtime <= time.time()
        _SEEN.texts[module] = module.__spec__, None if is_edited else text
    return _SEEN.texts[module][1]


def running_text(module: ModuleType, text: bytes, functions: Iterable[FunctionType]) -> bytes:
    """The module's file, which now reads `text`, followed by any constants that have other values.

    `functions` are all that the method may call, of any file.
    """
    seen, is_script = first_seen(module, text), module.__name__ == "__main__"
    # A script cannot be reloaded, and is often edited while it runs.
    text = seen if is_script and seen else text
    if text != seen or not _could_be_from(module, text, functions):
        remedy = "Start it again" if is_script else "Reload it and the modules that import it, or restart"
        raise ValueError(
            f"{module.__file__} has changed since this program imported it, so the code that would run is "
            f"not the file's. {remedy}."
        )
    tree = parsed(text)
    changed = list(_changed_constants(tree.body, vars(module), _variables(tree)))
    return text + repr(changed).encode() if changed else text


def _could_be_from(module: ModuleType, text: bytes, functions: Iterable[FunctionType]) -> bool:
    # Another loader, such as pytest's, may have rewritten the code.
    if type(getattr(module, "__loader__", None)) is not importlib.machinery.SourceFileLoader:
        return True
    try:
        with warnings.catch_warnings(action="ignore"):
            code = compile(text, str(module.__file__), "exec", dont_inherit=True)
    except (SyntaxError, ValueError):
        return False
    own = [function for function in functions if function.__code__.co_filename == module.__file__]
    return (
        {outline(function.__code__) for function in own} <= set(map(outline, nested(code)))
        and all(_has_written_defaults(function, parsed(text)) for function in own)
        and outline(_cached_code(module) or code) == outline(code)
    )


def _has_written_defaults(function: FunctionType, tree: ast.Module) -> bool:
    """Defaults are not part of a function's code."""
    now = [*(function.__defaults__ or ()), *(function.__kwdefaults__ or {}).values()]
    definitions = [
        [*node.args.defaults, *filter(None, node.args.kw_defaults)]
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef) and node.name == function.__code__.co_name
    ]
    return not definitions or any(
        len(written) == len(now) and not any(map(_differs, written, now)) for written in definitions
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


def _changed_constants(
    body: list[ast.stmt], members: Mapping[str, Any], variables: set[str]
) -> Iterator[tuple[str, Any]]:
    for statement in body:
        match statement:
            case ast.Assign([ast.Name(name)], value) | ast.AnnAssign(ast.Name(name), _, ast.expr() as value):
                if name not in variables and _differs(value, members.get(name)):
                    yield name, members.get(name)
            case ast.ClassDef(name=name) if isinstance(members.get(name), type):
                yield from _changed_constants(statement.body, vars(members[name]), variables)


def _variables(tree: ast.Module) -> set[str]:
    """The names that the file's own code may change, so that running it never changes the digest."""
    stores: collections.Counter[str] = collections.Counter()
    for node in ast.walk(tree):
        match node:
            case ast.Name(name, ast.Store()):
                stores[name] += 1
            case ast.Attribute(_, name, ast.Store()):
                stores[name] += 2
            case ast.Subscript(ast.Name(name) | ast.Attribute(_, name), _, ast.Store() | ast.Del()):
                stores[name] += 2
            case ast.Attribute(ast.Name(name) | ast.Attribute(_, name), method) if method not in (
                "get",
                "items",
                "keys",
                "values",
            ):
                stores[name] += 2
    return {name for name, count in stores.items() if count > 1}


def _differs(written: ast.expr, now: Any) -> bool:
    """False where either is not a plain value, since nothing can then be said."""
    try:
        value = ast.literal_eval(written)
    except (ValueError, TypeError):
        return False
    return _is_plain(value) and _is_plain(now) and value != now


def _is_plain(value: Any) -> bool:
    """An empty list or dict is there to be filled."""
    if type(value) in (list, dict):
        return bool(value) and is_constant(tuple(value.items() if isinstance(value, dict) else value))
    return is_constant(value)
