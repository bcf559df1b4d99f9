"""From shared subcarriers to a `Solution`."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.learning.feasible import SoftAllocation, checked_allocation
from marc_jax.learning.relaxed import contributions
from marc_jax.model.limits import meets_limits
from marc_jax.model.problem import Problem, Solution, checked_problem
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.protocols.mixture import under_index
from marc_jax.model.rates import Routing, allocation_rates, checked_routing, is_routed, owned, ownership
from marc_jax.model.resource_blocks import block_sums, over_subcarriers
from marc_jax.numerics.promotion import mixing_ranks, over_batch


def round_allocation(
    problem: Problem,
    protocol: str,
    share: Any,
    source_power: Any,
    relay_power: Any,
    *,
    relay: Any = None,
    protocol_index: Any = None,
) -> Solution:
    """A `Solution` within the budgets from the arguments of `relaxed_rate`, without any solver.

    Each subcarrier, or resource block, goes to the source that adds most to the relaxed rate there, and on a
    tie to the larger share. A source's power on subcarriers that it lost goes to those it kept, in proportion
    to their powers, and so does a relay's where the protocol has no use for it. A node that is over its
    budget is scaled down to it, and then all nodes by one factor to a `total_budget`. `relay` and
    `protocol_index` are kept as given.

    `min_rate` is not enforced: `feasible` says whether it is met. `iterations` is 0. `converged` is false,
    and the rates NaN, only where traced inputs were negative, not finite or out of range.
    """
    problem, rule = checked_problem(problem), get_protocol(protocol)
    allocation = checked_allocation(problem, share, source_power, relay_power)
    return _round(problem, rule, allocation, checked_routing(problem, rule, relay, protocol_index))


@functools.partial(jax.jit, static_argnames="protocol")
def _round(problem: Problem, protocol: Protocol, allocation: SoftAllocation, routing: Routing) -> Solution:
    valid = _is_valid((problem, allocation), problem.batch_shape)
    valid = (valid[..., None] & is_routed(problem, protocol, routing))[..., 0]
    routing = Routing(
        routing.relay if problem.has_relay_axis else None,
        routing.protocol_index if len(protocol.written) > 1 else None,
    )
    allocation = jax.tree.map(lambda leaf: leaf.astype(problem.gain_sd.dtype), allocation)
    share, p, q = allocation
    owner = _owners(problem, share, contributions(problem, protocol, allocation, routing))
    p = owned(_rescaled(p, ownership(owner, problem.sources), problem.source_budget), owner)
    q = _relay_powers(problem, protocol, q, routing)
    if problem.total_budget is not None:
        p, q = _within(problem.total_budget, p, q)
    rates = allocation_rates(problem, protocol, owner, p, q, routing=routing)
    p, q, rates = (jnp.where(valid[..., None], leaf, jnp.nan) for leaf in (p, q, rates))
    objective = (problem.weights * rates).sum(-1)
    converged = valid & jnp.isfinite(objective)
    return Solution(
        owner,
        p,
        q,
        rates,
        rates.sum(-1),
        objective,
        converged,
        jnp.zeros(valid.shape, jnp.int32),
        feasible=_each_meets_limits(problem, owner, p, q, rates, routing.relay),
        proven_infeasible=jnp.zeros(valid.shape, bool),
        relay=routing.relay,
        protocol_index=routing.protocol_index,
    )


def _owners(problem: Problem, share: Array, rates: Array) -> Array:
    worth, share = (block_sums(x, problem.block_size) for x in (problem.weights[..., None] * rates, share))
    owner = jnp.where(worth == worth.max(-2, keepdims=True), share, -1).argmax(-2).astype(jnp.int32)
    return over_subcarriers(owner, problem.block_size, problem.subcarriers)


def _relay_powers(problem: Problem, protocol: Protocol, q: Array, routing: Routing) -> Array:
    is_used = (
        under_index(protocol, routing.protocol_index, lambda member: jnp.full_like(q, member.uses_relay)) > 0
    )
    if routing.relay is None:
        return _rescaled(q, is_used, problem.relay_budget)
    serves = ownership(routing.relay, problem.relays)
    rows = jnp.where(serves, q[..., None, :], 0)
    return owned(_rescaled(rows, serves & is_used[..., None, :], problem.relay_budget), routing.relay)


def _within(total: Array, p: Array, q: Array) -> tuple[Array, Array]:
    spent = (p + q).sum(-1)
    is_over = spent > total
    # As in `_rescaled`, the divisor is brought near 1 first.
    scale = 1 / jnp.where(is_over, jax.lax.stop_gradient(spent), 1)
    factor = jnp.where(is_over, total * scale / jnp.where(is_over, spent * scale, 1), 1)[..., None]
    return p * factor, q * factor


@mixing_ranks()
def _each_meets_limits(problem: Problem, *allocation: Array | None) -> Array:
    return over_batch(meets_limits, problem.batch_shape)(*jax.lax.stop_gradient((problem, *allocation)))


def _rescaled(power: Array, kept: Array, budget: Array) -> Array:
    """The total of `power`, or `budget` if that is less, on the `kept` entries; evenly if those are all 0."""
    spent = power.sum(-1)
    total = jnp.where(spent > budget, budget, spent)[..., None]
    power = jnp.where(kept, power, 0)
    # Dividing by the peak first keeps the quotient and its derivative within range.
    peak = jax.lax.stop_gradient(power).max(-1, keepdims=True)
    parts = jnp.where(peak > 0, power / jnp.where(peak > 0, peak, 1), kept.astype(power.dtype))
    return parts * (total / jnp.where(kept.any(-1, keepdims=True), parts.sum(-1, keepdims=True), 1))


def _is_valid(tree: Any, batch_shape: tuple[int, ...]) -> Array:
    flags = (
        ((leaf >= 0) & (leaf < jnp.inf)).all(tuple(range(len(batch_shape), leaf.ndim)))
        for leaf in jax.tree.leaves(tree)
    )
    return functools.reduce(jnp.logical_and, flags)
