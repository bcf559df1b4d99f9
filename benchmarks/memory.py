"""Memory of this process and of its programs. Figures are None where the system does not give them."""

import mmap
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

from marc_jax.runtime.code_space import return_freed_memory

_STATM = Path("/proc/self/statm")
_STATUS = Path("/proc/self/status")


def process_peak() -> int | None:
    """The most bytes ever resident, the libraries and the compiler included."""
    lines = _STATUS.read_text().splitlines() if _STATUS.exists() else []
    return next((1024 * int(line.split()[1]) for line in lines if line.startswith("VmHWM")), None)


def growth_during(work: Callable[[], object]) -> int | None:
    """Run `work`, and return how many bytes the process grew at most, sampled every 2 ms."""
    if not _STATM.exists():
        work()
        return None
    # Otherwise the work would reuse freed pages, and seem to need none.
    return_freed_memory()
    samples, finished = [_resident()], threading.Event()

    def watch() -> None:
        while not finished.wait(0.002):
            samples.append(_resident())

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        result = work()
        samples.append(_resident())
        del result
    finally:
        finished.set()
        watcher.join()
    return max(samples) - samples[0]


def largest_program(device: Any) -> int:
    """The bytes that XLA plans for one call of the largest program loaded on `device`.

    Unlike the process's growth, this does not depend on which freed pages the allocator kept.
    """
    plans = (program.get_compiled_memory_stats() for program in device.client.live_executables())
    return max(
        plan.temp_size_in_bytes
        + plan.argument_size_in_bytes
        + plan.output_size_in_bytes
        - plan.alias_size_in_bytes
        for plan in plans
    )


def _resident() -> int:
    return int(_STATM.read_text().split()[1]) * mmap.PAGESIZE
