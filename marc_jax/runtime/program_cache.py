"""Keeps programs on disk for the command line and its workers.

JAX's own cache saves compiling but not tracing, which takes seconds for `dual`. So the traced program is
stored too, under a name that covers everything it depends on, this package's source included.
"""

import contextlib
import functools
import hashlib
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import jax.export

from marc_jax.model.problem import Solution
from marc_jax.runtime.devices import compiled_for, setting

_folder: Path | None = None


def enable_compilation_cache() -> None:
    """Use JAX_COMPILATION_CACHE_DIR, or else the user's cache folder. Without one, runs are only slower."""
    global _folder
    if not setting("jax_enable_compilation_cache"):
        return
    try:
        default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "marc-jax"
        folder = setting("jax_compilation_cache_dir") or str(default)
        if "://" in folder:
            return
        (Path(folder) / "programs").mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return
    if os.access(folder, os.W_OK):
        jax.config.update("jax_compilation_cache_dir", folder)
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)
        _folder = Path(folder) / "programs"


def cached(
    function: Callable[..., Solution], description: str, inputs: Any, device: Any
) -> Callable[..., Solution]:
    """`function`, for arguments like `inputs`, through the cache if it is on.

    `description` must tell apart all functions that differ.
    """
    # An address stands for an object, such as an optimiser, that its text does not describe.
    if _folder is None or " at 0x" in description:
        return compiled_for(device, function)
    platform = "cpu" if device.platform == "cpu" else jax.export.default_export_platform()
    leaves, structure = jax.tree.flatten(inputs)
    shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
    name = (
        f"{description} {shapes} {platform} {jax.__version__} {setting('jax_enable_x64')} {_source_digest()}"
    )
    path = _folder / hashlib.sha256(name.encode()).hexdigest()

    def fields(*leaves: Any) -> dict[str, Any]:
        solution = function(*jax.tree.unflatten(structure, leaves))
        return {field: value for field, value in vars(solution).items() if value is not None}

    program = _read(path)
    if program is None:
        program = bytes(jax.export.export(jax.jit(fields), platforms=[platform])(*shapes).serialize())
        _write(path, program)
    call = compiled_for(device, jax.export.deserialize(bytearray(program)).call)
    return lambda *inputs: Solution(**call(*jax.tree.leaves(inputs)))


@functools.cache
def _source_digest() -> str:
    sources = sorted(Path(__file__).parents[1].rglob("*.py"))
    return hashlib.sha256(b"".join(source.read_bytes() for source in sources)).hexdigest()


def _read(path: Path) -> bytes | None:
    """The stored program, unless it is missing or fails its checksum."""
    try:
        stored = path.read_bytes()
    except OSError:
        return None
    checksum, program = stored[:32], stored[32:]
    return program if hashlib.sha256(program).digest() == checksum else None


def _write(path: Path, program: bytes) -> None:
    # No rename is needed: a reader that meets half a file sees the checksum fail.
    with contextlib.suppress(OSError):
        path.write_bytes(hashlib.sha256(program).digest() + program)
