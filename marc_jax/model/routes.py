"""Routes: the ways in which a subcarrier's owner can send, each a protocol and, if that uses one, a relay.

Solvers take a problem in one of two forms. With one route and no blocks it has no relay axis, and runs the
leaner programs. Every other has a relay axis, if only of length 1.
"""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from marc_jax.model.problem import Problem, Solution, with_fields
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import ownership
from marc_jax.numerics.primitives import row_sum


def relays_of(member: Protocol, relays: int) -> int:
    """How many routes one protocol gives."""
    return relays if member.uses_relay else 1


def route_count(protocol: Protocol, relays: int) -> int:
    """Routes are numbered by `protocol.members`, and within each by relay."""
    return sum(relays_of(member, relays) for member in protocol.members)


def relay_totals(per_subcarrier: Array, relay: Array | None, relays: int) -> Array:
    """`[R]`: the sum over the subcarriers that each relay serves."""
    if relay is None:
        return row_sum(per_subcarrier)[None]
    return row_sum(jnp.where(ownership(relay, relays), per_subcarrier, 0))


def needs_routes(protocol: Protocol, subcarriers: int, relays: int, block_size: int) -> bool:
    return route_count(protocol, relays) > 1 or min(block_size, subcarriers) > 1


def simplified(protocol: Protocol) -> Protocol:
    """A mixture of one protocol is that protocol."""
    return protocol.members[0] if len(protocol.members) == 1 else protocol


def in_solver_form(problem: Problem, protocol: Protocol) -> Problem:
    size = min(problem.block_size, problem.subcarriers)
    has_routes = needs_routes(protocol, problem.subcarriers, problem.relays, size)
    if size == problem.block_size and not has_routes and not problem.has_relay_axis:
        return problem
    relays: Any = None
    if problem.has_relay_axis:
        relays = slice(relays_of(protocol, problem.relays)) if has_routes else 0
    elif not has_routes:
        return with_fields(problem, block_size=size)
    return with_fields(
        problem,
        gain_sr=problem.gain_sr[..., relays, :, :],
        gain_rd=problem.gain_rd[..., relays, :],
        relay_budget=problem.relay_budget[..., relays],
        block_size=size,
    )


def in_given_form(solution: Solution, problem: Problem, protocol: Protocol) -> Solution:
    """The solution of `in_solver_form`, with the fields and shapes that `problem` and `protocol` call for."""
    relay, price, index = solution.relay, solution.relay_price, solution.protocol_index
    if index is None and len(protocol.written) > 1:
        index = jnp.zeros_like(solution.owner)
    if not problem.has_relay_axis:
        relay, price = None, price if price is None or relay is None else price[..., 0]
    elif relay is None:
        relay, price = jnp.zeros_like(solution.owner), None if price is None else price[..., None]
    if price is not None and price.shape != problem.relay_budget.shape:
        # No protocol uses the relays, so they are all worth as little as the first.
        price = jnp.broadcast_to(price, problem.relay_budget.shape)
    return dataclasses.replace(solution, relay=relay, relay_price=price, protocol_index=index)
