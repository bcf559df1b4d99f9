"""Choosing devices, and JAX's settings."""

import importlib
import os
from collections.abc import Sequence
from typing import Any

import jax

from marc_jax.model.validation import known_name
from marc_jax.numerics.backend import check_backend


def setting(name: str) -> Any:
    """One of JAX's settings as this thread sees it."""
    return getattr(jax.config, name)


def enable_x64(enabled: bool) -> Any:
    """A context that sets it for this thread alone. JAX before 0.8 keeps it among its experiments."""
    module = jax if hasattr(jax, "enable_x64") else importlib.import_module("jax.experimental")
    return module.enable_x64(enabled)


def sharding_of(device: Any) -> Any:
    """Newer releases of JAX have a function in place of the class."""
    function = "make_single_device_sharding"
    return getattr(jax.sharding, function if hasattr(jax.sharding, function) else "SingleDeviceSharding")(
        device
    )


def select_devices(choice: str = "auto") -> list[Any]:
    """The devices for "auto" (GPUs if any, else the CPU), "cpu", "gpu", or one of them, as "gpu:1"."""
    platform, colon, index = choice.partition(":")
    platform = known_name("device", platform, ("auto", "cpu", "gpu", "cuda"))
    check_backend()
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


def default_device() -> Any:
    chosen = setting("jax_default_device")
    return chosen if isinstance(chosen, jax.Device) else jax.local_devices(backend=chosen)[0]
