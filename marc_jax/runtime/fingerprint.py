"""Texts that change whenever a compiled program could: with the code, the libraries or the machine."""

import hashlib
import os
import platform
import re
import sys
import types
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.extend.core
import jaxlib.version
import numpy as np

#: The parts of the package that programs are traced from. Importing it loads all of their modules.
_TRACED_PARTS = tuple(
    f"marc_jax.{part}." for part in ("numerics", "model", "bound", "search", "methods", "runtime")
)
#: JAX's settings that cannot change a program...
_IDLE_SETTING = re.compile("cache|log_|logging|traceback|default_device|transfer_guard|debug_nans|debug_infs")
#: ...and the others. Those that a later import adds belong to parts of JAX that we do not use.
_SETTINGS = sorted(name for name in jax.config.values if not _IDLE_SETTING.search(name))
_PLAIN = int | float | str | tuple | dict
_PROCESSOR_LINE = re.compile(r"^(?:model name|flags|features|cpu part|isa|cpu)\s*:.*", re.I | re.M)


def _digest_files() -> str:
    digest = hashlib.sha256()
    for source in sorted(Path(__file__).parents[1].rglob("*.py")):
        # An editor's lock file can be a link to nothing.
        digest.update(source.read_bytes() if source.is_file() else b"")
    return digest.hexdigest()


# Taken now: by the first solve, an edit or a checkout may have changed the files, but not what runs.
_AT_IMPORT = _digest_files(), os.environ.get("XLA_FLAGS")


def surroundings(devices: Sequence[Any]) -> str:
    """All that a program depends on, besides its own description."""
    versions = jax.__version__, jaxlib.version.__version__, np.__version__, sys.version
    hardware = [(device.client.platform_version, device.device_kind) for device in devices], _processor()
    return (
        f"{_AT_IMPORT} {_loaded_code()} {versions} {hardware} {os.environ.get('XLA_FLAGS')} {jax_settings()}"
    )


def jax_settings() -> str:
    values = jax.config.values
    return repr([(name, values[name]) for name in _SETTINGS])


def _processor() -> Any:
    """Machine code suits one kind of CPU, and a cluster's nodes share their home folder."""
    try:
        lines = sorted(set(_PROCESSOR_LINE.findall(Path("/proc/cpuinfo").read_text())))
    except OSError:
        lines = []
    return platform.machine(), lines or platform.node()


def _loaded_code() -> str:
    """The functions and constants in memory, which a reload, a patch or a stale .pyc parts from the files."""
    digest = hashlib.sha256()
    for name, module in sorted(sys.modules.copy().items()):
        if f"{name}.".startswith(_TRACED_PARTS):
            for text in _describe_members(vars(module), name):
                digest.update(text.encode())
    return digest.hexdigest()


def _describe_members(members: Any, module: str) -> Iterator[str]:
    for name, value in sorted(dict(members).items()):
        if isinstance(value, type) and value.__module__ == module:
            yield from _describe_members(vars(value), module)
        elif callable(value) or (isinstance(value, _PLAIN | property) and not name.startswith("__")):
            yield f"{name} {_describe(value)}"


def _describe(value: Any, within: tuple[int, ...] = ()) -> str:
    """Code and plain values in full, and anything else by its type. A closure can hold itself."""
    parts: Iterable[Any]
    if id(value) in within:
        return "itself"
    if isinstance(value, int | float | str | bytes | None):
        return repr(value)
    if isinstance(value, types.FunctionType):
        held = [_content(cell) for cell in value.__closure__ or ()]
        parts = value.__code__, value.__defaults__, value.__kwdefaults__, *held
    elif isinstance(value, types.CodeType):
        parts = value.co_code, value.co_names, value.co_consts
    elif isinstance(value, frozenset):
        parts = sorted(map(_describe, value))
    elif isinstance(value, tuple | dict):
        parts = value.items() if isinstance(value, dict) else value
    else:
        parts = [value.fget if isinstance(value, property) else getattr(value, "__wrapped__", None)]
    return f"{type(value).__name__}({','.join(_describe(part, (*within, id(value))) for part in parts)})"


def _content(cell: types.CellType) -> Any:
    try:
        return cell.cell_contents
    except ValueError:
        return None


def digest_computation(function: Callable[..., Any], *arguments: Any) -> str | None:
    """The same for all functions that compute the same from such arguments. None if it calls Python."""
    traced = jax.make_jaxpr(function)(*arguments)
    text = str(traced)
    if traced.effects or "callback" in text or " at 0x" in text:
        return None
    digest = hashlib.sha256(text.encode())
    # The text leaves out the values of arrays.
    for constant in _constants(traced):
        if isinstance(constant, jax.core.Tracer):
            return None
        is_key = isinstance(constant, jax.Array) and jax.dtypes.issubdtype(
            constant.dtype, jax.dtypes.prng_key
        )
        with jax.core.eval_context():
            digest.update(np.asarray(jax.random.key_data(constant) if is_key else constant).tobytes())
    return digest.hexdigest()


def _constants(part: Any) -> Iterator[Any]:
    core = jax.extend.core
    if isinstance(part, core.Literal):
        yield part.val
    elif isinstance(part, np.ndarray | jax.Array):
        yield part
    elif isinstance(part, tuple | list):
        for inner in part:
            yield from _constants(inner)
    elif isinstance(part, core.ClosedJaxpr | core.Jaxpr):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        yield from _constants([(step.invars, list(step.params.values())) for step in jaxpr.eqns])
        yield from _constants(jaxpr.outvars)
