"""The rate of an allocation whose subcarriers are shared, which is differentiable in the assignment too."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from marc_jax.learning.feasible import SoftAllocation, checked_allocation
from marc_jax.learning.smooth import checked_smoothing, smooth_nats_at
from marc_jax.model.problem import Problem, checked_problem
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.rates import BITS_PER_NAT, Routing, by_protocol, checked_routing, is_routed, routed_gains


def relaxed_user_rates(
    problem: Problem,
    protocol: str,
    share: Any,
    source_power: Any,
    relay_power: Any,
    *,
    smoothing: Any = 0.0,
    relay: Any = None,
    protocol_index: Any = None,
) -> Float[Array, "*batch K"]:
    """Each source's rate Σ_n share_kn · rate(p_kn, q_n) / N. With shares of 0 and 1 it is `user_rates`.

    Args:
        problem: any batch shape, or none.
        protocol: "af", "ndf", "adf", "cf", "direct", "two-slot", or a mixture such as "adf+cf".
        share: `[..., K, N]`. Neither their sum is checked, nor that they are alike within a resource block.
        source_power: `[..., K, N]`.
        relay_power: `[..., N]`. The budgets are not checked.
        smoothing: as in `smooth_rate`.
        relay: `[..., N]`, each subcarrier's relay, whoever has a share of it. Needed with several relays.
        protocol_index: `[..., N]`, each subcarrier's protocol. Needed under a mixture.
    """
    problem, rule = checked_problem(problem), get_protocol(protocol)
    allocation = checked_allocation(problem, share, source_power, relay_power)
    routing = checked_routing(problem, rule, relay, protocol_index)
    return contributions(problem, rule, allocation, routing, checked_smoothing(rule, smoothing)).sum(-1)


def relaxed_rate(
    problem: Problem,
    protocol: str,
    share: Any,
    source_power: Any,
    relay_power: Any,
    *,
    smoothing: Any = 0.0,
    relay: Any = None,
    protocol_index: Any = None,
) -> Float[Array, "*batch"]:
    """The weighted sum of `relaxed_user_rates`.

    Without smoothing, its maximum within the budgets and any blocks is `optimal_rate` with no `min_rate`:
    sharing gains nothing.
    """
    rates = relaxed_user_rates(
        problem,
        protocol,
        share,
        source_power,
        relay_power,
        smoothing=smoothing,
        relay=relay,
        protocol_index=protocol_index,
    )
    return (rates * problem.weights.astype(rates.dtype)).sum(-1)


@functools.partial(jax.jit, static_argnames="protocol")
def contributions(
    problem: Problem,
    protocol: Protocol,
    allocation: SoftAllocation,
    routing: Routing,
    smoothing: Array | None = None,
) -> Float[Array, "*batch K N"]:
    """What each subcarrier adds to each source's rate."""
    share, p, q = allocation
    a, b, c = (gain.astype(p.dtype) for gain in (problem.gain_sd, *routed_gains(problem, routing)))
    index = None if routing.protocol_index is None else routing.protocol_index[..., None, :]
    links = a, b, c[..., None, :], p, q[..., None, :]
    nats = by_protocol(protocol, index, functools.partial(smooth_nats_at, smoothing=smoothing), *links)
    known = jnp.expand_dims(is_routed(problem, protocol, routing), -1)
    return jnp.where(known, share * nats * (BITS_PER_NAT / problem.subcarriers), jnp.nan)
