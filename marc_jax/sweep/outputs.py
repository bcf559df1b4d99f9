"""Replacing a sweep's files, which the user may hold open."""

import contextlib
import filecmp
from collections.abc import Iterator
from pathlib import Path

from marc_jax.io.atomic import atomic_write


class _Unchanged(Exception):
    """Leaves `atomic_write` before it replaces the file."""


@contextlib.contextmanager
def write_output(path: Path) -> Iterator[Path]:
    """`atomic_write`, but a file that would not change stays, since Windows cannot replace an open one."""
    written = False
    try:
        with contextlib.suppress(_Unchanged), atomic_write(path) as temporary:
            yield temporary
            written = True
            if _same_bytes(temporary, path):
                raise _Unchanged
    except PermissionError as error:
        if not written:
            raise
        advice = "If a program has it open, close it there and run again; finished work is kept"
        raise PermissionError(
            error.errno, f"cannot replace the file ({error.strerror}). {advice}", str(path)
        ) from None


def _same_bytes(new: Path, old: Path) -> bool:
    try:
        return filecmp.cmp(new, old, shallow=False)
    except OSError:
        return False
