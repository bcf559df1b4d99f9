"""The variables of a v5 or v7 `.mat` file, listed without unpacking them.

SciPy can neither list a struct's fields nor skip one that it cannot read. So the headers are walked here,
and SciPy is handed one array at a time.
"""

import dataclasses
import functools
import io
import math
import os
import struct
import warnings
import zlib
from typing import BinaryIO

import numpy as np

from marc_jax.io.variables import (
    MAX_NESTING,
    Entries,
    FileError,
    Variable,
    array_variable,
    faulty,
    unreadable,
)

HEADER_BYTES = 128

_TAG_BYTES = 8
_PIECE_BYTES = 2**20
# Types of element, classes of array and flags, as MathWorks' "MAT-File Format" numbers them.
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_DTYPES = {_SPARSE: "f8"} | dict(enumerate(["f8", "f4", "i1", "u1", "i2", "u2", "i4", "u4", "i8", "u8"], 6))
_LOGICAL, _COMPLEX = 0x200, 0x800
_MALFORMED = (ValueError, EOFError, RecursionError, struct.error, zlib.error)


@dataclasses.dataclass(frozen=True)
class _Record:
    """Where a top-level variable lies in the file."""

    file: BinaryIO
    file_header: bytes
    start: int
    end: int
    compressed: bool
    #: Where the last read ended, so that a struct's fields do not each unpack all that precedes them.
    paused: "list[_Stream]" = dataclasses.field(default_factory=list)


@dataclasses.dataclass(frozen=True)
class _Header:
    """What precedes an array's contents, which lie from `start` to `end` of its unpacked record."""

    name: str
    flags: int
    shape: tuple[int, ...]
    flags_and_shape: bytes
    start: int
    end: int

    @property
    def array_class(self) -> int:
        return self.flags & 0xFF


class _Stream:
    """A record's unpacked bytes, read forwards."""

    def __init__(self, record: _Record) -> None:
        self.record, self.position, self.order = record, 0, _byte_order(record.file_header)
        self._in_file, self._pending = record.start, b""
        self._inflater = zlib.decompressobj()

    def read(self, count: int) -> bytes:
        pieces = []
        while count > 0:
            piece = self._inflated(count) if self.record.compressed else self._stored(count)
            if not piece:
                raise EOFError("a variable ends early")
            pieces.append(piece)
            count -= len(piece)
            self.position += len(piece)
        return b"".join(pieces)

    def advance(self, position: int, copy: BinaryIO | None = None) -> None:
        if position < self.position:
            raise ValueError("an array is longer than it declares")
        if copy is None and not self.record.compressed:
            self._in_file, self.position = self.record.start + position, position
        while self.position < position:
            piece = self.read(min(position - self.position, _PIECE_BYTES))
            if copy is not None:
                copy.write(piece)

    def verify_checksum(self) -> None:
        while self.record.compressed and self._inflated(_PIECE_BYTES):
            pass

    def element(self) -> tuple[bytes, bytes]:
        """The next element's data, and the whole element as stored."""
        tag = self.read(_TAG_BYTES)
        kind, length = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:  # Up to four bytes fit within the tag.
            return tag[4 : 4 + (kind >> 16)], tag
        if length > 64 * _PIECE_BYTES:
            raise ValueError("a variable's header has an impossible length")
        padded = self.read(length + -length % _TAG_BYTES)
        return padded[:length], tag + padded

    def header(self) -> _Header:
        kind, length = struct.unpack(f"{self.order}II", self.read(_TAG_BYTES))
        if kind != _MATRIX:
            raise ValueError(f"an element of type {kind} stands where an array is expected")
        end = self.position + length
        if not length:
            return _Header("", 0, (0, 0), b"", end, end)
        flag_bytes, stored_flags = self.element()
        (flags,) = struct.unpack_from(f"{self.order}I", flag_bytes)
        sizes, stored_sizes = (b"", b"") if flags & 0xFF == _OPAQUE else self.element()
        shape = struct.unpack(f"{self.order}{len(sizes) // 4}I", sizes)
        name = self.element()[0].decode("latin1")
        return _Header(name, flags, shape, stored_flags + stored_sizes, self.position, end)

    def field_names(self) -> list[str]:
        (width,) = struct.unpack(f"{self.order}I", self.element()[0])
        names = self.element()[0]
        starts = range(0, len(names), max(width, 1))
        return [names[start : start + width].partition(b"\0")[0].decode("latin1") for start in starts]

    def skip(self, header: _Header) -> None:
        """Move from an array's header to its end."""
        # Octave declares too many bytes for some texts, and so for all that holds them.
        if not _is_from_octave(self.record.file_header) or header.array_class not in (_CHAR, _CELL, _STRUCT):
            self.advance(header.end)
        elif header.array_class == _CHAR:
            kind, length = struct.unpack(f"{self.order}II", self.read(_TAG_BYTES))
            self.advance(self.position + (0 if kind >> 16 else length + -length % _TAG_BYTES))
        else:
            self.skip_members(header, len(self.field_names()) if header.array_class == _STRUCT else 1)

    def skip_members(self, header: _Header, fields: int) -> None:
        if not _is_from_octave(self.record.file_header):
            self.advance(header.end)
            return
        for _ in range(math.prod(header.shape) * fields):
            self.skip(self.header())

    def _stored(self, most: int) -> bytes:
        self.record.file.seek(self._in_file)
        piece = self.record.file.read(max(min(most, self.record.end - self._in_file), 0))
        self._in_file += len(piece)
        return piece

    def _inflated(self, most: int) -> bytes:
        while not self._inflater.eof:
            packed = self._pending or self._stored(2**16)
            piece = self._inflater.decompress(packed, most)
            self._pending = self._inflater.unconsumed_tail
            if piece or not packed:
                return piece
        return b""


def mat5_entries(file: BinaryIO) -> Entries:
    file_header, size = file.read(HEADER_BYTES), os.fstat(file.fileno()).st_size
    end = HEADER_BYTES
    while end < size:
        start = file.seek(end)
        kind, length = struct.unpack(f"{_byte_order(file_header)}II", file.read(_TAG_BYTES))
        end = start + _TAG_BYTES + length
        compressed = kind == _COMPRESSED
        record = _Record(file, file_header, start + _TAG_BYTES * compressed, end, compressed)
        if not compressed and _is_from_octave(file_header):
            end = _true_end(record)
        if end > size:
            raise FileError(f"the file is truncated: it has {size:,} bytes of at least {end:,}")
        stream = _Stream(record)
        # A variable whose name is lost might be the weights, so that fault is the whole file's.
        header = stream.header()
        if header.name:  # The one without a name holds the insides of MATLAB's objects.
            yield from _record_entries(stream, header)


def _true_end(record: _Record) -> int:
    stream = _Stream(record)
    try:
        stream.skip(stream.header())
    except _MALFORMED:
        return record.end
    return record.start + stream.position


def _record_entries(stream: _Stream, header: _Header) -> Entries:
    entries = dict(_entries(stream, header, header.name, 0))
    if header.array_class == _STRUCT:
        # Listing the fields has unpacked nearly all of it, so this is the cheap moment.
        try:
            stream.verify_checksum()
        except zlib.error as error:
            entries = dict.fromkeys(entries, faulty(error))
    yield from entries.items()


def _entries(stream: _Stream, header: _Header, name: str, depth: int) -> Entries:
    """Within a struct, this leaves `stream` at the next field."""
    if header.array_class != _STRUCT:
        if depth:
            stream.skip(header)
            header = dataclasses.replace(header, end=stream.position)
        yield name, _variable(stream.record, header, name, verify=depth == 0)
        return
    fields: list[str] = []
    done = 0
    try:
        fields = stream.field_names()
        if math.prod(header.shape) != 1 or depth > MAX_NESTING:
            yield name, unreadable(header.shape, f"struct array of {', '.join(fields)}")
            done = len(fields)
            stream.skip_members(header, len(fields))
            return
        for field in fields:
            yield from _entries(stream, stream.header(), f"{name}.{field}", depth + 1)
            done += 1
    except _MALFORMED as error:
        for lost in [f"{name}.{field}" for field in fields[done:]] if fields else [name]:
            yield lost, faulty(error)
        if depth:
            stream.advance(header.end)


def _variable(record: _Record, header: _Header, name: str, verify: bool) -> Variable:
    read = functools.partial(_read, record, header, name, verify)
    stored_bytes = header.end - header.start
    if not header.flags_and_shape:
        return array_variable((0, 0), np.dtype(float), lambda: np.empty((0, 0)), from_matlab=True)
    if header.array_class == _CHAR:
        return Variable((), "text", read, stored_bytes)
    if header.array_class == _CELL:
        return unreadable(header.shape, "cell array")
    if header.array_class not in _DTYPES:
        return unreadable((), "MATLAB object")
    dtype = np.dtype(_DTYPES[header.array_class])
    if header.flags & _COMPLEX:
        dtype = np.dtype(np.complex64 if dtype == np.float32 else np.complex128)
    variable = array_variable(header.shape, dtype, read, from_matlab=True)
    return dataclasses.replace(variable, nbytes=max(variable.nbytes, stored_bytes))


def _read(record: _Record, header: _Header, name: str, verify: bool) -> np.ndarray:
    """The array, read by SciPy from a file in memory that holds it alone."""
    import scipy.io

    resumable = record.paused and record.paused[-1].position <= header.start
    stream = record.paused.pop() if resumable else _Stream(record)
    stream.advance(header.start)
    new_header = header.flags_and_shape + struct.pack(f"{stream.order}II8s", _INT8, 1, b"x")
    length = header.end - header.start
    alone = io.BytesIO()
    alone.write(record.file_header + struct.pack(f"{stream.order}II", _MATRIX, len(new_header) + length))
    alone.write(new_header)
    if header.flags & _LOGICAL and header.array_class != _SPARSE:
        _copy_logical(stream, header, name, alone)
    stream.advance(header.end, alone)
    if verify:
        stream.verify_checksum()
    else:
        record.paused[:] = [stream]
    alone.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        value = scipy.io.loadmat(alone)["x"]
    if isinstance(value, str):  # SciPy returns some errors in place of the value.
        raise ValueError(value)
    return value.toarray() if hasattr(value, "toarray") else value


def _copy_logical(stream: _Stream, header: _Header, name: str, copy: BinaryIO) -> None:
    """Octave marks a sparse logical matrix as full, and SciPy would take its row indices for its values."""
    tag = stream.read(_TAG_BYTES)
    kind, length = struct.unpack(f"{stream.order}II", tag)
    if header.end - stream.position - (0 if kind >> 16 else length) >= _TAG_BYTES:
        raise FileError(f"{name} is a sparse logical matrix, which cannot be read; save full({name})")
    copy.write(tag)


def _is_from_octave(file_header: bytes) -> bool:
    return b"Octave" in file_header


def _byte_order(file_header: bytes) -> str:
    return "<" if file_header.endswith(b"IM") else ">"
