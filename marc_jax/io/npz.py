"""The variables of a `.npz` file. Those that are not compressed can be read in part."""

import dataclasses
import functools
import math
import os
import struct
import zipfile
from pathlib import Path
from typing import IO

import numpy as np

from marc_jax.io.variables import Entries, array_variable, each_apart, unreadable

#: A member's header in a zip file ends with the lengths of the two fields that precede its data.
_LOCAL_HEADER = struct.Struct("<26xHH")
_PIECE_BYTES = 2**20


def npz_entries(path: Path, archive: zipfile.ZipFile) -> Entries:
    for member in archive.namelist():
        if member.endswith(".npy"):
            name = member.removesuffix(".npy").replace("/", ".")
            yield from each_apart(name, _member_entries(path, archive, member, name))
        else:
            yield member, unreadable((), "not an array")


def _member_entries(path: Path, archive: zipfile.ZipFile, member: str, name: str) -> Entries:
    with archive.open(member) as file:
        if np.lib.format.read_magic(file) == (1, 0):
            shape, columns_first, dtype = np.lib.format.read_array_header_1_0(file)
        else:
            shape, columns_first, dtype = np.lib.format.read_array_header_2_0(file)
        header_bytes = file.tell()
    info = archive.getinfo(member)

    def read(*box: slice) -> np.ndarray:
        if not box:
            with archive.open(member) as file:
                return np.lib.format.read_array(file, allow_pickle=False)
        if info.file_size < header_bytes + math.prod(shape) * dtype.itemsize:
            raise EOFError("the array ends early")
        status = os.stat(path)
        _verify_checksum(path, member, (status.st_size, status.st_mtime_ns, status.st_ctime_ns))
        with path.open("rb") as file:
            file.seek(info.header_offset)
            start = sum(_LOCAL_HEADER.unpack(file.read(_LOCAL_HEADER.size))) + file.tell() + header_bytes
            if columns_first:
                return _read_box(file, start, shape[::-1], dtype, box[::-1]).T
            return _read_box(file, start, shape, dtype, box)

    is_stored = info.compress_type == zipfile.ZIP_STORED
    yield name, dataclasses.replace(array_variable(shape, dtype, read), sliceable=is_stored)


@functools.lru_cache(maxsize=64)
def _verify_checksum(path: Path, member: str, version: tuple[int, ...]) -> None:
    """Only reading to the end notices damage, so that is done once for each `version` of the file."""
    with zipfile.ZipFile(path) as archive, archive.open(member) as file:
        while file.read(_PIECE_BYTES):
            pass


def _read_box(
    file: IO[bytes], start: int, shape: tuple[int, ...], dtype: np.dtype, box: tuple[slice, ...]
) -> np.ndarray:
    """Of the C-ordered array at `start`. A mapping would crash the process if the file were rewritten."""
    values = np.empty([part.stop - part.start for part in box], dtype)
    # From the last axis that is cut onwards, the entries are neighbours in the file.
    cut = max((axis for axis, size in enumerate(shape) if values.shape[axis] < size), default=0)
    steps = [math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape))]
    start += sum(part.start * step for part, step in zip(box, steps, strict=True))
    for index in np.ndindex(values.shape[:cut]):
        run = values[index]
        file.seek(start + sum(i * step for i, step in zip(index, steps, strict=False)))
        run[...] = np.frombuffer(file.read(run.nbytes), dtype).reshape(run.shape)
    return values
