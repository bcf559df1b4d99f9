"""Memory between PyTorch and JAX, through DLPack.

JAX takes its arrays to be immutable, and reads them after a call has returned. So it borrows a tensor only
until its results are ready, and PyTorch gets copies of those.
"""

import contextlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import torch
from torch import Tensor

from marc_jax.numerics.backend import check_backend
from marc_jax.runtime.devices import enable_x64

CPU = torch.device("cpu")


def common_device(tensors: Mapping[str, Tensor]) -> torch.device:
    """Where these tensors are. As in PyTorch, a single number on the CPU goes with any device."""
    names = {x.device: name for name, x in tensors.items() if x.ndim or x.device != CPU}
    if len(names) > 1:
        places = ", ".join(f"{name} is on {device}" for device, name in names.items())
        raise ValueError(f"the tensors must be on one device, but {places}")
    return next(iter(names), CPU)


def jax_device(device: torch.device) -> Any:
    check_backend()
    if device.type not in ("cpu", "cuda"):
        raise ValueError(f"JAX cannot read tensors on the device '{device}'; move them to the CPU or to CUDA")
    try:
        found = jax.local_devices(backend="cpu" if device.type == "cpu" else "gpu")
    except RuntimeError:
        found = []
    for candidate in found:
        if device.type == "cpu" or candidate.local_hardware_id == device.index:
            return candidate
    remedy = "Install marc-jax[cuda], or move them with .cpu()"
    if device.type == "cpu":
        remedy = "Add cpu to JAX_PLATFORMS, or move them to the GPU"
    raise ValueError(f"the tensors are on {device}, but JAX has no such device. {remedy}.")


def readable(tensor: Tensor, device: torch.device) -> Tensor:
    """`tensor` as a dense one on `device`, in single precision at least. Gradients pass through."""
    if tensor.layout != torch.strided:
        tensor = tensor.to_dense()
    if tensor.is_floating_point() and tensor.element_size() < 4:
        tensor = tensor.float()
    elif tensor.dtype == torch.complex32:
        tensor = tensor.cfloat()
    return tensor.to(device)


def run_in_jax(
    function: Callable[..., Any], values: Sequence[Any], device: torch.device
) -> tuple[Any, list[Tensor]]:
    """The structure of `function(*values)`, and its leaves as new tensors on `device`."""
    home = jax_device(device)
    # PyTorch exports only from its current GPU.
    on_device = torch.cuda.device(device) if device.type == "cuda" else contextlib.nullcontext()
    # With 64-bit types on, precision follows the inputs. These settings are this thread's alone.
    with on_device, enable_x64(True), jax.default_device(home):
        results, structure = jax.tree.flatten(function(*(_as_array(value, home) for value in values)))
        results = jax.block_until_ready([_placed(result, home) for result in results])
        tensors = [_copied(result) for result in results]
        if device.type == "cuda":
            # JAX reuses the results' memory once we drop them, whatever PyTorch still has queued.
            torch.cuda.current_stream().synchronize()
    return structure, tensors


def _as_array(value: Any, home: Any) -> Any:
    if not isinstance(value, Tensor):
        return _placed(value, home) if isinstance(value, jax.Array) else value
    tensor = value.detach()
    # DLPack has no flag for conjugates and negatives, autograd's zeros may have no memory, and pinned
    # memory passes for a GPU's.
    is_plain = tensor.data_ptr() and not (tensor.is_conj() or tensor.is_neg() or tensor.is_pinned())
    if not (is_plain and tensor.is_contiguous()):
        tensor = torch.empty(tensor.shape, dtype=tensor.dtype, device=tensor.device).copy_(tensor)
    # An axis of length 1 may have any stride, which JAX would take for another layout.
    return jax.dlpack.from_dlpack(tensor.view(-1).view(tensor.shape))


def _placed(array: Any, home: Any) -> jax.Array:
    is_there = isinstance(array, jax.Array) and array.devices() == {home}
    return array if is_there else jax.device_put(array, home)


def _copied(array: jax.Array) -> Tensor:
    """Integers become int64, which `gather`, `one_hot` and `cross_entropy` ask for."""
    tensor = torch.from_dlpack(array)
    return tensor.to(torch.int64 if tensor.dtype == torch.int32 else tensor.dtype, copy=True)
