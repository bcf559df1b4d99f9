"""Subcarrier and power allocation for the OFDMA multiple-access relay channel, in JAX."""

from marc_jax import _released_paths
from marc_jax.channels import Scenario
from marc_jax.learning import (
    SoftAllocation,
    projected_allocation,
    relaxed_rate,
    relaxed_user_rates,
    round_allocation,
    smooth_rate,
    softmax_allocation,
)
from marc_jax.methods.carriers.greedy import Greedy
from marc_jax.methods.carriers.hungarian import Hungarian
from marc_jax.methods.carriers.random import Random
from marc_jax.methods.dual import Dual
from marc_jax.methods.exhaustive import Exhaustive
from marc_jax.methods.gradient import Gradient
from marc_jax.methods.power.equal import Equal
from marc_jax.methods.power.joint import Joint
from marc_jax.methods.power.separate import Separate
from marc_jax.methods.two_stage import TwoStage
from marc_jax.methods.user.errors import MethodError
from marc_jax.model.goals import EnergyEfficiency
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.rates import rate, sum_rate, user_rates
from marc_jax.solve import allocate_power, assign_carriers, evaluate, optimal_rate, solve, upper_bound

__version__ = "0.1.0"

__all__ = [
    "Dual",
    "EnergyEfficiency",
    "Equal",
    "Exhaustive",
    "Gradient",
    "Greedy",
    "Hungarian",
    "Joint",
    "MethodError",
    "Problem",
    "Random",
    "Scenario",
    "Separate",
    "SoftAllocation",
    "Solution",
    "TwoStage",
    "allocate_power",
    "assign_carriers",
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

_released_paths.register(__name__)
