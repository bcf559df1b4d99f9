"""The problem, the solvers and the rates on PyTorch tensors, with autograd wherever JAX has a derivative."""

try:
    import torch as _torch  # noqa: F401
except ModuleNotFoundError as error:
    if error.name != "torch":
        raise
    raise ModuleNotFoundError(
        "marc_jax.torch needs PyTorch. Install the torch extra: pip install '.[torch]' in marc-jax's folder.",
        name="torch",
    ) from None

from marc_jax.learning import SoftAllocation
from marc_jax.model.problem import Solution
from marc_jax.torch.functions import (
    evaluate,
    projected_allocation,
    rate,
    relaxed_rate,
    relaxed_user_rates,
    round_allocation,
    smooth_rate,
    softmax_allocation,
    solve,
    sum_rate,
    upper_bound,
    user_rates,
)
from marc_jax.torch.optimum import optimal_rate
from marc_jax.torch.problem import Problem

__all__ = [
    "Problem",
    "SoftAllocation",
    "Solution",
    "evaluate",
    "optimal_rate",
    "projected_allocation",
    "rate",
    "relaxed_rate",
    "relaxed_user_rates",
    "round_allocation",
    "smooth_rate",
    "softmax_allocation",
    "solve",
    "sum_rate",
    "upper_bound",
    "user_rates",
]
