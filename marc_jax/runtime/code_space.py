"""Keeps a process that compiles many programs from crashing.

On the CPU every kernel takes memory mappings of its own, over a thousand for `dual`, and JAX keeps them all.
Linux allows 65,530 by default, and XLA aborts when they run out: after some fifty sizes and protocols.
"""

import gc
from pathlib import Path

import jax

_MAPPINGS, _LIMIT = Path("/proc/self/maps"), Path("/proc/sys/vm/max_map_count")
_MOST_USED = 0.75


def is_crowded() -> bool:
    try:
        return _MAPPINGS.read_bytes().count(b"\n") > _MOST_USED * int(_LIMIT.read_text())
    except (OSError, ValueError):
        return False


def release_compiled_code() -> None:
    """Anything still in use, the caller's own functions too, is compiled again when next called."""
    jax.clear_caches()
    gc.collect()
