"""Refuses to compute where JAX would hang, or fail without saying why."""

import os
import sys

import jax

_forked_after_start = False


def _note_fork() -> None:
    """JAX has no public way to ask whether it has started without starting it."""
    global _forked_after_start
    _forked_after_start = bool(getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def check_backend() -> None:
    if _forked_after_start:
        raise RuntimeError(
            "this process was forked after JAX had started, so JAX's threads are gone and it would hang. "
            'Spawn workers instead: multiprocessing.get_context("spawn").Pool(), or pass that context as '
            "mp_context to ProcessPoolExecutor or multiprocessing_context to PyTorch's DataLoader."
        )
    try:
        jax.local_devices()
    except (AssertionError, AttributeError, RuntimeError) as error:
        # JAX skips CUDA where there is no card, and then trips over having no platform at all.
        cause = str(error) if isinstance(error, RuntimeError) else "it finds no NVIDIA GPU"
        platforms = jax.config.values["jax_platforms"]
        asked = f" with JAX_PLATFORMS={platforms}" if platforms else ""
        raise ValueError(
            f"JAX cannot start{asked}: {cause}. Set JAX_PLATFORMS=cpu to use the CPU, or install "
            "marc-jax[cuda] on a machine with an NVIDIA driver."
        ) from None
