"""Opening `.npz`, `.mat` and HDF5 files, told apart by their first bytes, as one table of variables."""

import contextlib
import dataclasses
import functools
import os
import struct
import warnings
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from marc_jax.io.variables import FileError, Variable, array_variable, check_unpacked_size, unreadable

_HDF5 = b"\x89HDF\r\n\x1a\n"
_MAT_HEADER_BYTES = 128
_MAT_COMPRESSED = 15
_MAX_NESTING = 8

Entries = Iterator[tuple[str, Variable]]


@contextlib.contextmanager
def open_variables(path: str | os.PathLike[str], max_gib: float) -> Iterator[dict[str, Variable]]:
    """Yield the file's variables, nested ones as "struct.field". Every `ValueError` gains the file's name."""
    with open(path, "rb") as file:
        head = file.read(4096)
    try:
        with contextlib.ExitStack() as stack:
            entries = _guarded(lambda: dict(_entries(Path(path), head, max_gib, stack)))
            yield {
                name: dataclasses.replace(variable, read=functools.partial(_guarded, variable.read))
                for name, variable in entries.items()
            }
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _guarded(action: Callable[[], Any]) -> Any:
    try:
        return action()
    except (FileError, MemoryError, ImportError):
        raise
    except Exception as error:  # The readers raise a dozen unrelated types on damaged input.
        raise FileError(f"the file is truncated or damaged ({error or type(error).__name__})") from None


def _entries(path: Path, head: bytes, max_gib: float, stack: contextlib.ExitStack) -> Entries:
    if not head:
        raise FileError("the file is empty")
    if head.startswith(b"PK"):
        return _npz_entries(stack.enter_context(zipfile.ZipFile(path)))
    if any(head.startswith(_HDF5, offset) for offset in (0, 512, 1024, 2048)):
        import h5py

        return _hdf5_entries(stack.enter_context(h5py.File(path, "r")), "", head.startswith(b"MATLAB"), ())
    if head[124:_MAT_HEADER_BYTES] in (b"\x00\x01IM", b"\x01\x00MI"):
        return _mat_entries(path, "<" if head[126:127] == b"I" else ">", max_gib)
    if head.startswith(b"MATLAB"):
        raise FileError("the file is truncated or damaged (it ends within its header)")
    if head.startswith(b"\x93NUMPY"):
        raise FileError("a .npy file holds one unnamed array; save named arrays with numpy.savez")
    advice = " In MATLAB or Octave, use save -v7." if path.suffix.lower() == ".mat" else ""
    raise FileError(f"this is not a .npz, .mat (v5 to v7.3) or HDF5 file.{advice}")


def _npz_entries(archive: zipfile.ZipFile) -> Entries:
    def read(member: str) -> np.ndarray:
        with archive.open(member) as file:
            return np.lib.format.read_array(file, allow_pickle=False)

    for member in archive.namelist():
        if not member.endswith(".npy"):
            yield member, unreadable((), "not an array")
            continue
        with archive.open(member) as file:
            if np.lib.format.read_magic(file) == (1, 0):
                shape, _, dtype = np.lib.format.read_array_header_1_0(file)
            else:
                shape, _, dtype = np.lib.format.read_array_header_2_0(file)
        name = member.removesuffix(".npy").replace("/", ".")
        yield name, array_variable(shape, dtype, functools.partial(read, member))


def _mat_entries(path: Path, byte_order: str, max_gib: float) -> Entries:
    import scipy.io

    # SciPy can neither list a struct's fields nor list past a MATLAB object, so the file is read whole.
    check_unpacked_size(_mat_unpacked_bytes(path, byte_order), max_gib)
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        contents = scipy.io.loadmat(file)
    for name, value in contents.items():
        if not name.startswith("__"):
            yield from _mat_value(name, value)


def _mat_unpacked_bytes(path: Path, byte_order: str) -> int:
    """The sum of the sizes that the variables declare. Each starts with its type and its length."""
    total, end = 0, path.stat().st_size
    with path.open("rb") as file:
        position = _MAT_HEADER_BYTES
        while position < end:
            file.seek(position)
            kind, length = struct.unpack(f"{byte_order}II", file.read(8))
            position += 8 + length
            if position > end:
                raise FileError(f"the file is truncated: it has {end:,} bytes of at least {position:,}")
            if kind == _MAT_COMPRESSED:
                tag = zlib.decompressobj().decompress(file.read(min(length, 4096)), 8)
                _, length = struct.unpack(f"{byte_order}II", tag)
            total += length
    return total


def _mat_value(name: str, value: Any) -> Entries:
    if hasattr(value, "toarray"):
        yield name, array_variable(value.shape, value.dtype, value.toarray, from_matlab=True)
    elif type(value) is not np.ndarray:
        yield name, unreadable((), "MATLAB object")
    elif value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _mat_value(f"{name}.{field}", value[field].item())
    elif value.dtype.names:
        yield name, unreadable(value.shape, f"struct array of {', '.join(value.dtype.names)}")
    elif value.dtype.hasobject:
        yield name, unreadable(value.shape, "cell array")
    else:
        yield name, array_variable(value.shape, value.dtype, lambda: value, from_matlab=True)


def _hdf5_entries(group: Any, prefix: str, from_matlab: bool, parents: tuple[Any, ...]) -> Entries:
    import h5py

    for key in group:
        name = prefix + key
        if key in ("#refs#", "#subsystem#"):
            continue
        external = isinstance(group.get(key, getlink=True), h5py.ExternalLink)
        item = None if external else group.get(key)
        if isinstance(item, h5py.Dataset):
            yield name, _hdf5_variable(item, from_matlab)
        elif not isinstance(item, h5py.Group):
            yield name, unreadable((), "link out of the file")
        elif "MATLAB_sparse" in item.attrs:
            yield name, unreadable((), "sparse matrix; save full() of it")
        elif item not in (*parents, group) and len(parents) < _MAX_NESTING:
            yield from _hdf5_entries(item, f"{name}.", from_matlab, (*parents, group))
    # Budgets and noise are often kept as attributes.
    for key in group.attrs:
        attribute = group.attrs.get_id(key)
        if attribute.dtype.kind in "iuf" and attribute.shape is not None and key not in group:
            read = functools.partial(group.attrs.get, key)
            yield prefix + key, array_variable(attribute.shape, attribute.dtype, read)


def _hdf5_variable(dataset: Any, from_matlab: bool) -> Variable:
    matlab_class = np.asarray(dataset.attrs.get("MATLAB_class", "")).astype(str).item()
    from_matlab = from_matlab or bool(matlab_class)
    if dataset.shape is None or dataset.attrs.get("MATLAB_empty", 0):
        return array_variable((0, 0), np.dtype(float), lambda: np.empty((0, 0)), from_matlab)
    # MATLAB stores columns first, so HDF5 sees its axes reversed.
    shape = dataset.shape[::-1] if from_matlab else dataset.shape
    if matlab_class == "char":
        return Variable((), "text", lambda: np.asarray("".join(map(chr, dataset[()].flat))), dataset.nbytes)
    if dataset.dtype.hasobject:
        return unreadable(shape, "cell or struct array" if from_matlab else "text or references")
    if matlab_class and not matlab_class.startswith(("double", "single", "int", "uint", "logical")):
        return unreadable((), f"MATLAB {matlab_class}")
    if dataset.external or dataset.is_virtual:
        return unreadable(shape, "data kept in another file")
    if "scale_factor" in dataset.attrs or "add_offset" in dataset.attrs:
        return unreadable(shape, "packed with scale_factor or add_offset")

    def read() -> np.ndarray:
        if dataset.size and not dataset.id.get_storage_size():
            raise FileError(f"{dataset.name} was created, but no values were written to it")
        return np.asarray(dataset[()]).T if from_matlab else dataset[()]

    units = str(dataset.attrs.get("units", dataset.attrs.get("unit", "")))
    return dataclasses.replace(array_variable(shape, dataset.dtype, read, from_matlab), units=units)
