"""Subcarrier and power allocation for the OFDMA multiple-access relay channel, in JAX."""

from marc_jax.carriers.greedy import Greedy
from marc_jax.carriers.hungarian import Hungarian
from marc_jax.carriers.random import Random
from marc_jax.channels import Scenario
from marc_jax.joint.dual import Dual
from marc_jax.joint.exhaustive import Exhaustive
from marc_jax.joint.gradient import Gradient
from marc_jax.learning import (
    SoftAllocation,
    projected_allocation,
    relaxed_rate,
    relaxed_user_rates,
    round_allocation,
    smooth_rate,
    softmax_allocation,
)
from marc_jax.power.equal import Equal
from marc_jax.power.joint import Joint
from marc_jax.power.separate import Separate
from marc_jax.problem import Problem, Solution
from marc_jax.rates import rate, sum_rate, user_rates
from marc_jax.solve import allocate_power, assign_carriers, optimal_rate, solve, upper_bound
from marc_jax.two_stage import TwoStage

__version__ = "0.1.0"

__all__ = [
    "Dual",
    "Equal",
    "Exhaustive",
    "Gradient",
    "Greedy",
    "Hungarian",
    "Joint",
    "Problem",
    "Random",
    "Scenario",
    "Separate",
    "SoftAllocation",
    "Solution",
    "TwoStage",
    "allocate_power",
    "assign_carriers",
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
