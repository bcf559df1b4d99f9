"""Opening `.npz`, `.mat`, HDF5 and netCDF files, told apart by their first bytes, as a table of variables."""

import contextlib
import dataclasses
import functools
import os
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.io import mat5
from marc_jax.io.hdf5 import hdf5_entries
from marc_jax.io.hdf5_file import open_hdf5, system_error
from marc_jax.io.netcdf3 import netcdf3_entries
from marc_jax.io.npz import npz_entries
from marc_jax.io.variables import Entries, FileError, Variable

_HDF5 = b"\x89HDF\r\n\x1a\n"


@contextlib.contextmanager
def open_variables(path: str | os.PathLike[str]) -> Iterator[dict[str, Variable]]:
    """Yield the file's variables, nested ones as "struct.field". Every `ValueError` gains the file's name."""
    with errors_naming(path), contextlib.ExitStack() as stack:
        yield opened_variables(path, stack)


def opened_variables(path: str | os.PathLike[str], stack: contextlib.ExitStack) -> dict[str, Variable]:
    """They can be read until `stack` closes."""
    with open(path, "rb") as file:
        head = file.read(4096)
    entries = _guarded(path, "", lambda: dict(_entries(Path(path), head, stack)))
    return {name: _with_guards(path, name, variable) for name, variable in entries.items()}


@contextlib.contextmanager
def errors_naming(path: str | os.PathLike[str]) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _with_guards(path: str | os.PathLike[str], name: str, variable: Variable) -> Variable:
    def guard(read: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
        return functools.partial(_guarded, path, f" at {name}", read)

    dimensions = tuple(
        dataclasses.replace(d, labels=guard(d.labels)) if d and d.labels else d for d in variable.dimensions
    )
    return dataclasses.replace(variable, read=guard(variable.read), dimensions=dimensions)


def _guarded(path: str | os.PathLike[str], place: str, action: Callable[..., Any], *box: slice) -> Any:
    try:
        return action(*box)
    except (FileError, MemoryError, ImportError, Warning):
        raise
    except Exception as error:  # The readers raise a dozen unrelated types on damaged input.
        damage = FileError(f"the file is truncated or damaged{place} ({error or type(error).__name__})")
        raise system_error(error, path) or damage from None


def _entries(path: Path, head: bytes, stack: contextlib.ExitStack) -> Entries:
    if not head:
        raise FileError("the file is empty")
    if head.startswith(b"PK"):
        return npz_entries(path, stack.enter_context(zipfile.ZipFile(path)))
    if head.startswith((b"CDF\x01", b"CDF\x02")):
        return netcdf3_entries(path, stack)
    if head.startswith(b"CDF\x05"):
        raise FileError("netCDF's CDF-5 format is not read; convert the file with nccopy -k nc4")
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        return hdf5_entries(stack.enter_context(open_hdf5(path)), head.startswith(b"MATLAB"))
    if head[124 : mat5.HEADER_BYTES] in (b"\x00\x01IM", b"\x01\x00MI"):
        return mat5.mat5_entries(stack.enter_context(path.open("rb")))
    if head.startswith(b"MATLAB"):
        raise FileError("the file is truncated or damaged (it ends within its header)")
    if head.startswith(b"\x93NUMPY"):
        raise FileError("a .npy file holds one unnamed array; save named arrays with numpy.savez")
    advice = " In MATLAB or Octave, use save -v7." if path.suffix.lower() == ".mat" else ""
    raise FileError(f"this is not a .npz, .mat (v5 to v7.3), HDF5 or netCDF file.{advice}")
