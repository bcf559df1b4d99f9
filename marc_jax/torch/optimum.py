"""`optimal_rate`, whose forward pass keeps the slopes, so that the backward pass need not solve again."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import torch
from torch import Tensor

from marc_jax.model.goals import Goal
from marc_jax.solve import optimal_rate as jax_optimal_rate
from marc_jax.torch.autograd import call, needs_gradient
from marc_jax.torch.problem import Problem, fields_of, for_jax

_FIRST_ORDER_ONLY = "optimal_rate has first derivatives only, so its gradient cannot be differentiated."


@torch.compiler.disable
def optimal_rate(
    problem: Problem, protocol: str, method: Any = None, *, goal: str | Goal = "sum-rate"
) -> Tensor:
    """As `marc_jax.optimal_rate`: the optimal objective, with first derivatives in every field."""
    optimum = functools.partial(jax_optimal_rate, protocol=protocol, method=method, goal=goal)
    if not needs_gradient(jax.tree.leaves(for_jax(problem))):
        return call(optimum, {"problem": for_jax(problem)}, _FIRST_ORDER_ONLY)
    fields = fields_of(problem)
    value, slopes = call(functools.partial(_with_slopes, optimum), {"problem": fields}, _FIRST_ORDER_ONLY)
    return _Tangent.apply(value.detach(), *jax.tree.leaves((fields, slopes)))


def _with_slopes(optimum: Callable[[Any], jax.Array], problem: Any) -> tuple[jax.Array, Any]:
    """Each realisation has fields of its own, so the gradient of the sum holds each one's slopes."""
    value, pull = jax.vjp(optimum, problem)
    return value, pull(jnp.ones_like(value))[0]


class _Tangent(torch.autograd.Function):
    """Takes a value `[...]`, some fields, and then its slope in each. Gives the value."""

    @staticmethod
    def forward(value: Tensor, *fields_and_slopes: Tensor) -> Tensor:
        return value.clone()

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, ...], output: Tensor) -> None:
        ctx.save_for_backward(*inputs[1 + len(inputs) // 2 :])

    @staticmethod
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        slopes = ctx.saved_tensors
        gradients = (slope * cotangent[(..., *[None] * (slope.ndim - cotangent.ndim))] for slope in slopes)
        return None, *gradients, *[None] * len(slopes)
