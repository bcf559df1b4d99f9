"""The JAX functions on tensors, each with its own arguments and description."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import torch

from marc_jax import learning
from marc_jax.model import rates
from marc_jax.solve import evaluate as jax_evaluate
from marc_jax.solve import solve as jax_solve
from marc_jax.solve import upper_bound as jax_upper_bound
from marc_jax.torch.arguments import by_name
from marc_jax.torch.autograd import call, needs_gradient
from marc_jax.torch.problem import for_jax

_NO_DERIVATIVE = (
    "a solver cannot be differentiated. Use optimal_rate, which has first derivatives only, "
    "or call the solver under torch.no_grad()."
)


def _like(function: Callable[..., Any], run: Callable[[dict[str, Any]], Any]) -> Callable[..., Any]:
    """`run` of the arguments by name, with the signature of `function`, and hidden from `torch.compile`."""

    @functools.wraps(function)
    def on_tensors(*arguments: Any, **keywords: Any) -> Any:
        return run({name: for_jax(x) for name, x in by_name(function, arguments, keywords).items()})

    on_tensors.__module__ = "marc_jax.torch"
    return torch.compiler.disable(on_tensors)


def _differentiable(function: Callable[..., Any]) -> Callable[..., Any]:
    return _like(function, functools.partial(call, function))


def _solver(function: Callable[..., Any]) -> Callable[..., Any]:
    def run(options: dict[str, Any]) -> Any:
        problem = {"problem": options.pop("problem")}
        return call(functools.partial(function, **options), problem, _NO_DERIVATIVE)

    return _like(function, run)


def _evaluate(arguments: dict[str, Any]) -> Any:
    varies_the_bound = arguments["bound"] and needs_gradient(jax.tree.leaves(arguments["problem"]))
    return call(jax_evaluate, arguments, _NO_DERIVATIVE if varies_the_bound else None)


evaluate = _like(jax_evaluate, _evaluate)
solve = _solver(jax_solve)
upper_bound = _solver(jax_upper_bound)
rate = _differentiable(rates.rate)
user_rates = _differentiable(rates.user_rates)
sum_rate = _differentiable(rates.sum_rate)
smooth_rate = _differentiable(learning.smooth_rate)
relaxed_user_rates = _differentiable(learning.relaxed_user_rates)
relaxed_rate = _differentiable(learning.relaxed_rate)
softmax_allocation = _differentiable(learning.softmax_allocation)
projected_allocation = _differentiable(learning.projected_allocation)
round_allocation = _differentiable(learning.round_allocation)
