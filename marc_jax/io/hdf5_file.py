"""Opening an HDF5 file, also where files cannot be locked, and telling the system's errors from damage."""

import contextlib
import errno
import os
import re
from collections.abc import Callable, Iterator
from typing import Any, Literal

_PYTHON_MODES = {"r": "rb", "r+": "r+b", "w": "w+b"}
_LOCK_FAILED = re.compile(r"unable to lock (the )?file|file locking.* (don't|doesn't) match", re.IGNORECASE)
_LOCK_HELD_ON_WINDOWS = "GetLastError() = 33"
#: A damaged file can ask for a seek to an impossible place, which the system refuses with these.
_BAD_OFFSET = (errno.EINVAL, errno.EOVERFLOW)


@contextlib.contextmanager
def open_hdf5(
    path: str | os.PathLike[str],
    mode: Literal["r", "r+", "w"] = "r",
    opener: Callable[..., Any] | None = None,
) -> Iterator[Any]:
    """Yield `path` as an `h5py.File`, or as opened by `opener`, such as `h5netcdf.File`.

    A file that another program is writing raises `BlockingIOError`. Pass any error, from opening or from
    reading, to `system_error` before calling the file damaged.
    """
    import h5py

    with contextlib.ExitStack() as stack:
        yield stack.enter_context(_open(os.fspath(path), mode, opener or h5py.File, stack))


def system_error(error: BaseException, path: str | os.PathLike[str]) -> OSError | None:
    """`error` as a plain `OSError` about `path` if the system caused it, or None if the contents may have."""
    number = getattr(error, "errno", None)
    # h5py also raises KeyError and RuntimeError for a failed read or write, with the number in their text.
    from_hdf5 = re.search(r"errno = (\d+), error message", str(error))
    if from_hdf5:
        number = int(from_hdf5[1])
    if not number or number in _BAD_OFFSET:
        return None
    cause = None if from_hdf5 else getattr(error, "strerror", None)
    return OSError(number, cause or os.strerror(number), os.fspath(path))


def _open(path: str, mode: str, opener: Callable[..., Any], stack: contextlib.ExitStack) -> Any:
    # HDF5's default comes first: it notices a writer, and matches a handle that the caller has open.
    for options in ({}, {"locking": False}):
        try:
            return opener(path, mode, **options)
        except OSError as error:
            if not _LOCK_FAILED.search(str(error)):
                raise system_error(error, path) or error from None
            if error.errno == errno.EAGAIN or _LOCK_HELD_ON_WINDOWS in str(error):
                cause = "another program has the file open and locked; close it there and try again"
                raise BlockingIOError(errno.EAGAIN, cause, path) from None
    # HDF5_USE_FILE_LOCKING overrides the option, but HDF5 never locks a Python file.
    return opener(stack.enter_context(open(path, _PYTHON_MODES[mode])), mode)
