"""Any JAX function as a node of PyTorch's graph.

The forward pass is the function's ordinary call, so it checks its values. The backward pass is one compiled
program that repeats the call and transposes it. That is a JAX function too, so derivatives go to any order.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import torch
from torch import Tensor

from marc_jax.torch.arguments import split
from marc_jax.torch.sharing import common_device, jax_device, readable, run_in_jax


def call(function: Callable[..., Any], arguments: Mapping[str, Any], refusal: str | None = None) -> Any:
    """`function(**arguments)`, with tensors in place of arrays.

    A function that has no derivative comes with a `refusal`: the error of a backward pass through it.
    """
    form, values = split(function, arguments)
    device = common_device({name: x for name, x in values.items() if isinstance(x, Tensor)})
    jax_device(device)
    inputs = [readable(x, device) if isinstance(x, Tensor) else x for x in values.values()]
    structure, *results = _record(_Step(form, device, refusal), inputs)
    return structure.unflatten(results)


def needs_gradient(values: Sequence[Any]) -> bool:
    return torch.is_grad_enabled() and any(isinstance(x, Tensor) and x.requires_grad for x in values)


@dataclasses.dataclass(frozen=True)
class _Step:
    function: Callable[..., Any]
    device: torch.device
    refusal: str | None = None


@torch.compiler.disable
def _record(step: _Step, values: Sequence[Any]) -> tuple[Any, ...]:
    if step.refusal is None and needs_gradient(values):
        # The backward pass reads copies: PyTorch does not notice a write through `.data` or NumPy.
        values = [
            x.clone(memory_format=torch.contiguous_format) if isinstance(x, Tensor) else x for x in values
        ]
    return _InJax.apply(step, *values)


class _InJax(torch.autograd.Function):
    """Gives the results' structure, and then their leaves."""

    @staticmethod
    def forward(step: _Step, *values: Any) -> tuple[Any, ...]:
        structure, results = run_in_jax(step.function, values, step.device)
        return structure, *results

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        ctx.step, *values = inputs
        # An unused result must stay out of the derivative, where 0 times its infinite slope would be NaN.
        ctx.set_materialize_grads(False)
        if ctx.step.refusal is None:
            ctx.constants = [None if isinstance(x, Tensor) else x for x in values]
            ctx.save_for_backward(*(x if isinstance(x, Tensor) else None for x in values))

    @staticmethod
    def backward(ctx: Any, _: None, *cotangents: Tensor | None) -> tuple[Tensor | None, ...]:
        step, needed = ctx.step, ctx.needs_input_grad[1:]
        used = {place: x for place, x in enumerate(cotangents) if x is not None}
        if not used:
            return (None,) * (1 + len(needed))
        if step.refusal is not None:
            raise RuntimeError(step.refusal)
        values = [x if x is not None else y for x, y in zip(ctx.saved_tensors, ctx.constants, strict=True)]
        varied = tuple(place for place, is_needed in enumerate(needed) if is_needed)
        pullback = _Step(_Pullback(step.function, varied, tuple(used)), step.device)
        _, *gradients = _record(pullback, [*values, *(readable(x, step.device) for x in used.values())])
        by_place = dict(zip(varied, gradients, strict=True))
        return None, *map(by_place.get, range(len(needed)))


@dataclasses.dataclass(frozen=True)
class _Pullback:
    """From the arguments of `function`, and cotangents of its `used` results, to the `varied` gradients."""

    function: Callable[..., Any]
    varied: tuple[int, ...]
    used: tuple[int, ...]

    @functools.partial(jax.jit, static_argnums=0)
    def __call__(self, *values: Any) -> list[jax.Array]:
        arguments, cotangents = values[: -len(self.used)], values[-len(self.used) :]

        def used_results(varied: dict[int, Any]) -> list[jax.Array]:
            results = jax.tree.leaves(self.function(*(varied.get(at, x) for at, x in enumerate(arguments))))
            return [results[at].astype(x.dtype) for at, x in zip(self.used, cotangents, strict=True)]

        _, pull = jax.vjp(used_results, {at: arguments[at] for at in self.varied})
        # PyTorch's complex gradients are the conjugates of JAX's.
        (gradients,) = pull([x.conj() for x in cotangents])
        return [gradients[at].conj() for at in self.varied]
