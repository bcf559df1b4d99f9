"""The rate of an allocation whose subcarriers are shared, which is differentiable in the assignment too."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from marc_jax.learning.feasible import SoftAllocation, checked_allocation
from marc_jax.learning.smooth import checked_smoothing, smooth_snr_at
from marc_jax.model.problem import Problem, checked_problem
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.rates import BITS_PER_NAT


def relaxed_user_rates(
    problem: Problem, protocol: str, share: Any, source_power: Any, relay_power: Any, *, smoothing: Any = 0.0
) -> Float[Array, "*batch K"]:
    """Each source's rate Σ_n share_kn · rate(p_kn, q_n) / N. With shares of 0 and 1 it is `user_rates`.

    Args:
        problem: any batch shape, or none.
        protocol: "af", "ndf", "adf", "cf" or "direct".
        share: `[..., K, N]`.
        source_power: `[..., K, N]`.
        relay_power: `[..., N]`. Neither the budgets nor the sum of the shares are checked.
        smoothing: as in `smooth_rate`.
    """
    problem, rule = checked_problem(problem), get_protocol(protocol)
    allocation = checked_allocation(problem, share, source_power, relay_power)
    return contributions(problem, rule, allocation, checked_smoothing(rule, smoothing)).sum(-1)


def relaxed_rate(
    problem: Problem, protocol: str, share: Any, source_power: Any, relay_power: Any, *, smoothing: Any = 0.0
) -> Float[Array, "*batch"]:
    """The weighted sum of `relaxed_user_rates`.

    Without smoothing, its maximum within the budgets is `optimal_rate` with no `min_rate`: sharing gains
    nothing.
    """
    rates = relaxed_user_rates(problem, protocol, share, source_power, relay_power, smoothing=smoothing)
    return (rates * problem.weights.astype(rates.dtype)).sum(-1)


@functools.partial(jax.jit, static_argnames="protocol")
def contributions(
    problem: Problem, protocol: Protocol, allocation: SoftAllocation, smoothing: Array | None = None
) -> Float[Array, "*batch K N"]:
    """What each subcarrier adds to each source's rate."""
    share, p, q = allocation
    a, b, c = (gain.astype(p.dtype) for gain in (problem.gain_sd, problem.gain_sr, problem.gain_rd))
    links = a, b, c[..., None, :], p, q[..., None, :]
    snr = protocol.snr_at(*links) if smoothing is None else smooth_snr_at(protocol, *links, smoothing)
    return share * jnp.log1p(snr) * (BITS_PER_NAT / problem.subcarriers)
