"""Keeps compiled programs on disk, under a name that covers everything they depend on.

JAX's own cache would need global settings, and saves compiling but not tracing. Trouble with the disk never
fails a solve: it only costs a compilation.
"""

import contextlib
import hashlib
import math
import os
import pickle
import re
import secrets
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

from jax.experimental import serialize_executable

from marc_jax.runtime.devices import setting
from marc_jax.runtime.fingerprint import surroundings

_LIMIT_VARIABLE, _DEFAULT_MIB = "MARC_JAX_CACHE_MIB", 512
#: Only files with such names are ever deleted: entries, and those that a killed writer left unfinished.
_OWN_FILE = re.compile(r"[0-9a-f]{64}(\.[0-9a-f]{8})?")


def stored_or_compiled(
    description: str | None, devices: Sequence[Any], compile_all: Callable[[bool], list[Any]]
) -> list[Any]:
    """`description` must tell apart all programs that differ. With None, nothing is stored.

    `compile_all` is told whether its programs will be.
    """
    is_on = _limit_in_bytes() > 0 and setting("jax_enable_compilation_cache")
    folder = _folder() if is_on and description is not None else None
    if folder is None:
        return compile_all(False)
    path = folder / hashlib.sha256(f"{description} {surroundings(devices)}".encode()).hexdigest()
    programs = _load(path, devices)
    if programs is None:
        programs = compile_all(True)
        _store(path, programs)
    return programs


def _limit_in_bytes() -> float:
    text = os.environ.get(_LIMIT_VARIABLE, "").strip()
    with contextlib.suppress(ValueError):
        if 0 <= (mib := float(text or _DEFAULT_MIB)) < math.inf:
            return mib * 2**20
    raise ValueError(f"{_LIMIT_VARIABLE} is {text!r}; expected a size in MiB, or 0 to turn the cache off")


def _folder() -> Path | None:
    chosen, home = setting("jax_compilation_cache_dir"), os.environ.get("XDG_CACHE_HOME", "")
    try:
        if chosen and "://" not in chosen:
            folder = Path(chosen) / "programs"
        else:
            folder = (Path(home) if os.path.isabs(home) else Path.home() / ".cache") / "marc-jax" / "programs"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder


def _checksum(path: Path, content: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + content).digest()


def _load(path: Path, devices: Sequence[Any]) -> list[Any] | None:
    """None unless the entry is whole and this user's own, since loading it runs its code."""
    try:
        with path.open("rb") as file:
            if hasattr(os, "getuid") and os.fstat(file.fileno()).st_uid != os.getuid():
                return None
            checksum, content = file.read(32), file.read()
        if checksum != _checksum(path, content):
            return None
        programs = [
            serialize_executable.deserialize_and_load(code, takes, gives, devices[0].client, list(devices))
            for code, takes, gives in pickle.loads(zlib.decompress(content))
        ]
    except Exception:
        return None
    with contextlib.suppress(OSError):
        os.utime(path)
    return programs


def _store(path: Path, programs: list[Any]) -> None:
    temporary = path.with_suffix(f".{secrets.token_hex(4)}")
    # Besides a full disk, a backend may be unable to serialise, and so is a program with a callback.
    with contextlib.suppress(Exception):
        try:
            content = zlib.compress(pickle.dumps(list(map(serialize_executable.serialize, programs))), 1)
            temporary.touch(mode=0o600, exist_ok=False)
            temporary.write_bytes(_checksum(path, content) + content)
            temporary.replace(path)
        finally:
            temporary.unlink(missing_ok=True)
            _prune(path.parent)


def _prune(folder: Path) -> None:
    """Keep the entries that fit, the most recently used first."""
    entries = []
    for path in folder.iterdir():
        # Another process may be pruning too.
        with contextlib.suppress(OSError):
            if _OWN_FILE.fullmatch(path.name):
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
    room = _limit_in_bytes()
    for _, size, path in sorted(entries, reverse=True):
        if size <= room:
            room -= size
        else:
            with contextlib.suppress(OSError):
                path.unlink()
