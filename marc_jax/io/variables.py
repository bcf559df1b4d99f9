"""What a file holds, described before it is unpacked."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

import numpy as np

from marc_jax.io.hdf5_file import system_error

MAX_GIB = 4.0
MAX_NESTING = 8


class FileError(ValueError):
    """A refusal that already names its cause, unlike whatever a library raises on a damaged file."""


@dataclasses.dataclass(frozen=True)
class Dimension:
    """A named axis. `scale` is the same for axes that share one definition, and `labels` reads its values."""

    names: tuple[str, ...]
    scale: str = ""
    labels: Callable[[], np.ndarray] | None = None


@dataclasses.dataclass(frozen=True)
class Variable:
    """One entry of a file. `shape` is as MATLAB shows it if `from_matlab`, and otherwise as NumPy does."""

    shape: tuple[int, ...]
    kind: str
    #: Gives it all. If `sliceable`, it also takes a slice with both ends for each axis, and reads only that.
    read: Callable[..., np.ndarray]
    nbytes: int = 0
    numeric: bool = False
    from_matlab: bool = False
    from_octave_hdf5: bool = False
    #: MATLAB's h5write reverses the axes and leaves no mark.
    may_be_reversed: bool = False
    units: str = ""
    #: What, other than NaN, marks an entry as missing. `read` gives NaN for those.
    missing_marks: str = ""
    dimensions: tuple[Dimension | None, ...] = ()
    sliceable: bool = False
    #: How much is unpacked at once to get any entry of a sliceable variable.
    packed_piece_bytes: int = 0
    in_other_file: bool = False

    def describe(self) -> str:
        return f"{shape_text(self.shape)} {self.kind}" if self.shape else self.kind


Entries = Iterator[tuple[str, Variable]]


def text_of(value: Any) -> str:
    """A name or an attribute as text, however it is stored."""
    items = [value] if isinstance(value, str | bytes) else np.ravel(value).tolist()
    texts = (item.decode(errors="replace") if isinstance(item, bytes) else str(item) for item in items)
    return " ".join(texts).strip("\0 ")


def shape_text(shape: tuple[int, ...]) -> str:
    return "x".join(map(str, shape)) or "scalar"


def array_variable(
    shape: tuple[int, ...], dtype: np.dtype, read: Callable[..., np.ndarray], from_matlab: bool = False
) -> Variable:
    if dtype.kind in "SUb":
        return Variable(
            shape, "bool" if dtype.kind == "b" else "text", read, math.prod(shape) * dtype.itemsize
        )
    parts = complex_parts(dtype)
    if parts is None and dtype.kind not in "iufc":
        return unreadable(
            shape, "Python objects, which are never unpickled" if dtype.hasobject else str(dtype)
        )
    working = (
        np.result_type(_working_dtype(dtype[parts[0]]), np.complex64) if parts else _working_dtype(dtype)
    )

    def numbers(*box: slice) -> np.ndarray:
        stored = np.asarray(read(*box))
        if parts is None:
            return stored.astype(working, copy=False)
        joined = np.empty(stored.shape, working)
        joined.real, joined.imag = stored[parts[0]], stored[parts[1]]
        return joined

    kind = working.name if parts else dtype.name
    return Variable(shape, kind, numbers, math.prod(shape) * working.itemsize, True, from_matlab)


def unreadable(shape: tuple[int, ...], kind: str) -> Variable:
    def refuse(*box: slice) -> NoReturn:
        raise FileError(f"cannot read {kind}")

    return Variable(shape, kind, refuse)


def faulty(error: Exception) -> Variable:
    """Stands for a variable that could not even be described, which matters only if it is used."""
    if isinstance(error, FileError):
        return unreadable((), str(error))
    return unreadable((), f"damaged or of an unknown kind ({error or type(error).__name__})")


def each_apart(name: str, entries: Entries) -> Entries:
    """`entries`, with a failure to list them kept to `name`."""
    try:
        yield from entries
    except (MemoryError, ImportError):
        raise
    except Exception as error:  # The readers raise a dozen unrelated types.
        if system_error(error, name):
            raise
        yield name, faulty(error)


def check_unpacked_size(nbytes: int, max_gib: float) -> None:
    if nbytes > max_gib * 2**30:
        raise FileError(
            f"it unpacks to {nbytes / 2**30:,.4g} GiB, above the limit of {max_gib:g} GiB. "
            "Split it, or raise the limit with --max-gib (max_gib in Python)"
        )


def complex_parts(dtype: np.dtype) -> tuple[str, str] | None:
    """The fields of a compound complex number, found by name since their order varies."""
    fields = {name.lower(): name for name in dtype.names or ()}
    for real, imaginary in (("real", "imag"), ("re", "im"), ("r", "i")):
        if set(fields) == {real, imaginary} and all(dtype[name].kind in "iuf" for name in fields.values()):
            return fields[real], fields[imaginary]
    return None


def _working_dtype(dtype: np.dtype) -> np.dtype:
    """Single or double precision in this machine's byte order. Integers become double."""
    if dtype.kind == "c":
        return np.dtype(np.complex64 if dtype.itemsize <= 8 else np.complex128)
    return np.dtype(np.float32 if dtype.kind == "f" and dtype.itemsize <= 4 else np.float64)
