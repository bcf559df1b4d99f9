"""Writing a file so that a reader sees the old one or the whole new one, never a part."""

import contextlib
import os
import secrets
from collections.abc import Iterator
from pathlib import Path


@contextlib.contextmanager
def atomic_write(path: str | os.PathLike[str]) -> Iterator[Path]:
    """Yield a hidden temporary path with the same folder and suffix, which becomes `path` on success."""
    target = _resolved(path)
    temporary = _create_temporary(target)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            temporary.chmod(target.stat().st_mode & 0o777)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def check_writable(path: str | os.PathLike[str]) -> None:
    """Raise now what `atomic_write` would raise later, and refuse a read-only file."""
    target = _resolved(path)
    _create_temporary(target).unlink()
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"cannot write {path}: the file is read-only")


def _resolved(path: str | os.PathLike[str]) -> Path:
    """The file that `path` leads to, so that a symbolic link is written through and not replaced."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():
        kind = "a folder" if target.is_dir() else "not a regular file"
        raise OSError(f"cannot write {path}: it is {kind}")
    return target


def _create_temporary(target: Path) -> Path:
    temporary = target.with_name(f".{target.stem[:40]}.{secrets.token_hex(4)}.tmp{target.suffix}")
    try:
        temporary.touch(exist_ok=False)
    except OSError as error:
        cause = error.strerror if target.parent.exists() else f"the folder {target.parent} does not exist"
        raise OSError(error.errno, cause, str(target)) from None
    return temporary
