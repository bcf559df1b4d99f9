"""Differentiable pieces for training a network: feasible outputs, a relaxed rate, and rounding."""

from marc_jax.learning.feasible import SoftAllocation, projected_allocation, softmax_allocation
from marc_jax.learning.relaxed import relaxed_rate, relaxed_user_rates
from marc_jax.learning.rounding import round_allocation
from marc_jax.learning.smooth import smooth_rate

__all__ = [
    "SoftAllocation",
    "projected_allocation",
    "relaxed_rate",
    "relaxed_user_rates",
    "round_allocation",
    "smooth_rate",
    "softmax_allocation",
]
