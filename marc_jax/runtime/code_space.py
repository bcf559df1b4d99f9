"""Keeps a process that compiles many programs from crashing.

On the CPU every kernel takes memory mappings of its own, over a thousand for `dual`, and Linux allows
65,530 by default. XLA aborts when they run out. Compiling also leaves hundreds of MiB of freed memory behind.
"""

import ctypes
import gc
import sys
from collections.abc import Callable
from pathlib import Path

import jax

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.75


def is_crowded() -> bool:
    try:
        return _MAPPINGS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False


def make_room(forget_own_programs: Callable[[], None]) -> None:
    """Our own programs go first, as they load again from disk.

    JAX's caches, with the caller's functions, go only if those fill the space: a solver inside a caller's
    `jit` is part of the caller's program.
    """
    for release in (forget_own_programs, jax.clear_caches):
        if not is_crowded():
            return
        release()
        gc.collect()
        return_freed_memory()


def return_freed_memory() -> None:
    """glibc keeps freed pages that lie between others in use, unless it is asked for them."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))
