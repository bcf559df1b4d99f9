"""Choosing devices, and the compilation cache of the command line."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax

from marc_jax.validation import known_name


def select_devices(choice: str = "auto") -> list[Any]:
    """The devices that `choice` names: "auto" (GPUs if any, else the CPU), "cpu", "gpu" or one, as "gpu:1"."""
    platform, colon, index = choice.partition(":")
    platform = known_name("device", platform, ("auto", "cpu", "gpu", "cuda"))
    try:
        devices = jax.local_devices(backend={"auto": None, "cuda": "gpu"}.get(platform, platform))
    except RuntimeError as error:
        if platform in ("auto", "cpu"):
            raise ValueError(f"JAX cannot start on device {choice!r}: {error}") from None
        raise ValueError(
            f"device {choice!r} was asked for, but JAX finds no GPU. Install marc-jax[cuda] on a machine "
            "with an NVIDIA driver, or choose the device 'cpu'."
        ) from None
    if not colon:
        return devices
    if not index.isdecimal() or int(index) >= len(devices):
        raise ValueError(f"there is no device {choice!r}: the index runs from 0 to {len(devices) - 1}")
    return [devices[int(index)]]


def describe_devices(devices: Sequence[Any]) -> str:
    first = devices[0]
    name = "cpu" if first.platform == "cpu" else f"{first.platform} ({first.device_kind})"
    return name if len(devices) == 1 else f"{len(devices)} x {name}"


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def enable_compilation_cache() -> None:
    """Keep compiled programs on disk, in JAX_COMPILATION_CACHE_DIR or else the user's cache folder."""
    if jax.config.jax_compilation_cache_dir is None:
        try:
            folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "marc-jax"
            folder.mkdir(parents=True, exist_ok=True)
        except (OSError, RuntimeError):
            return  # Without a cache, runs are slower but the same.
        if not os.access(folder, os.W_OK):
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
