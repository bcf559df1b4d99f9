"""Coming back to a file again and again: noticing that it changed, and not unpacking it twice."""

import contextlib
import dataclasses
import errno
import functools
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from pathlib import Path

import numpy as np

from marc_jax.io.containers import errors_naming, opened_variables
from marc_jax.io.value_warnings import not_repeating
from marc_jax.io.variables import Variable, unreadable


@dataclasses.dataclass(frozen=True)
class Stamp:
    """A file as it was at one moment."""

    path: Path
    size: int
    modified_ns: int

    @classmethod
    def of(cls, path: str | os.PathLike[str]) -> "Stamp":
        status = os.stat(path)
        return cls(Path(path).absolute(), status.st_size, status.st_mtime_ns)

    @contextlib.contextmanager
    def unchanged(self) -> Iterator[None]:
        """Checks before and after. A change is also the cause of whatever else went wrong meanwhile."""
        self._check()
        try:
            yield
        except Exception:
            self._check()
            raise
        self._check()

    def _check(self) -> None:
        try:
            now = Stamp.of(self.path)
        except (FileNotFoundError, NotADirectoryError):
            cause = "the file is missing. It must stay in place, and be at the same path on every worker"
            raise FileNotFoundError(errno.ENOENT, cause, str(self.path)) from None
        if now.size != self.size:
            change = f"its size was {self.size:,} bytes, and is {now.size:,}"
        elif now.modified_ns != self.modified_ns:
            change = "its modification time differs; a worker's own copy must keep that, as cp -p does"
        else:
            return
        raise ValueError(f"{self.path}: the file has changed since it was opened ({change})") from None


@dataclasses.dataclass
class _Unpacked:
    """What was unpacked of one file."""

    #: Kept where listing the variables may itself unpack them, as in a compressed struct.
    listing: dict[str, Variable] | None = None
    #: The one used longest ago comes first.
    arrays: dict[str, np.ndarray] = dataclasses.field(default_factory=dict)


# One reader at a time: h5py allows no more, and the others' libraries change the filters of warnings.
_LOCK = threading.RLock()
_UNPACKED: dict[Hashable, _Unpacked] = {}
_WARNED: dict[Stamp, set[str]] = {}


def release_cache() -> None:
    """Drop this process's unpacked file, and forget which warnings it has given."""
    with _LOCK:
        _UNPACKED.clear()
        _WARNED.clear()


@contextlib.contextmanager
def revisit(stamp: Stamp, max_gib: float) -> Iterator[dict[str, Variable]]:
    """As `open_variables`, but every `read` takes slices: what is not `sliceable` is unpacked and kept."""
    with (
        _LOCK,
        stamp.unchanged(),
        errors_naming(stamp.path),
        not_repeating(_WARNED.setdefault(stamp, set())),
        contextlib.ExitStack() as stack,
    ):
        opened = functools.cache(lambda: opened_variables(stamp.path, stack))
        # These also tell files of one size and modification time apart, but differ between machines.
        status = os.stat(stamp.path)
        key = (stamp, status.st_ino, status.st_ctime_ns)
        listing = _UNPACKED.get(key, _Unpacked()).listing
        if listing is None:
            listing = opened()
            if not any(variable.sliceable for variable in listing.values()):
                closed = unreadable((), "a closed file").read
                _only(key).listing = {n: dataclasses.replace(x, read=closed) for n, x in listing.items()}

        def kept(name: str, variable: Variable) -> Variable:
            unpack = functools.partial(_unpacked, key, name, opened, max_gib)
            return dataclasses.replace(variable, read=lambda *box: unpack()[(*box, ...)])

        yield {name: x if x.sliceable else kept(name, x) for name, x in listing.items()}


def _only(key: Hashable) -> _Unpacked:
    if key not in _UNPACKED:
        _UNPACKED.clear()
    return _UNPACKED.setdefault(key, _Unpacked())


def _unpacked(
    key: Hashable, name: str, opened: Callable[[], dict[str, Variable]], max_gib: float
) -> np.ndarray:
    arrays = _only(key).arrays
    if (array := arrays.pop(name, None)) is None:
        variable = opened()[name]
        while arrays and sum(x.nbytes for x in arrays.values()) + variable.nbytes > max_gib * 2**30:
            del arrays[next(iter(arrays))]
        array = variable.read()
        array.flags.writeable = False
    arrays[name] = array
    return array
