"""What anyone's allocation achieves, and whether it is allowed. A bad realisation raises nothing."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.model.goals import Formula, Goal
from marc_jax.model.limits import LEEWAY, meets_limits
from marc_jax.model.problem import Problem, Solution, aligned_with
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import Routing, allocation_rates, checked_routing
from marc_jax.model.resource_blocks import splits_block
from marc_jax.model.routes import relays_of
from marc_jax.model.validation import broadcast, check_owner_shape, real_array
from marc_jax.numerics.primitives import row_sum
from marc_jax.numerics.promotion import mixing_ranks, over_batch

#: Above every count of sources, relays and protocols, and exact in every integer and float that we meet.
_LARGEST_INDEX = 2**24


def open_choices(problem: Problem, protocol: Protocol) -> list[str]:
    """The fields of `Routing` in which an allocation has a choice."""
    counts = relays_of(protocol, problem.relays), len(protocol.members)
    return [name for name, count in zip(Routing._fields, counts, strict=True) if count > 1]


def as_indices(values: Any) -> Any:
    """int32, in NumPy or JAX as it came. A cast alone would make 0.5, NaN or 2**32 a valid index."""
    arrays: Any = jnp if isinstance(values, Array) else np
    reals = values if values.dtype.itemsize == 8 and values.dtype.kind == "f" else values.astype(np.float32)
    is_whole = (abs(reals) < _LARGEST_INDEX) & (reals == arrays.floor(reals))
    return arrays.where(is_whole, reals, -1).astype(np.int32)


def evaluated(
    problem: Problem,
    protocol: Protocol,
    goal: Goal,
    owner: Any,
    source_power: Any,
    relay_power: Any,
    relay: Any = None,
    protocol_index: Any = None,
) -> Solution:
    """The allocation's `Solution`, in the problem's precision. Only a wrong shape or type raises."""
    given = {"owner": owner, "source_power": source_power, "relay_power": relay_power}
    choices = open_choices(problem, protocol)
    routing = {"relay": relay, "protocol_index": protocol_index}
    # For its errors, which say what is missing.
    checked_routing(
        problem, protocol, *(None if x is None and n in choices else 0 for n, x in routing.items())
    )
    given |= {name: 0 if value is None else value for name, value in routing.items()}
    aligned = aligned_with(problem, given, ["BN"] * len(given))
    arrays = {name: real_array(name, value) for name, value in zip(given, aligned, strict=True)}
    shape = (*problem.batch_shape, problem.subcarriers)
    check_owner_shape(arrays["owner"], shape)
    owner, p, q, relay, index = (broadcast(name, x, shape, "[..., N]") for name, x in arrays.items())
    dtype = jax.dtypes.canonicalize_dtype(problem.gain_sd.dtype)
    # Powers in single precision cannot meet a budget to more digits than they have.
    is_narrow = any(jnp.issubdtype(x.dtype, jnp.floating) and x.dtype.itemsize < 8 for x in (p, q))
    with np.errstate(over="ignore"):
        p, q = p.astype(dtype), q.astype(dtype)
    leeway = LEEWAY["float32" if is_narrow else dtype.name]
    indices = Routing(as_indices(relay), as_indices(index))
    return _evaluate(problem, protocol, goal.formula(), leeway, as_indices(owner), p, q, indices)


@functools.partial(jax.jit, static_argnames=("protocol", "leeway"))
@mixing_ranks()
def _evaluate(
    problem: Problem, protocol: Protocol, formula: Formula, leeway: float, *allocation: Any
) -> Solution:
    def evaluate(problem: Problem, owner: Array, p: Array, q: Array, routing: Routing) -> Solution:
        are_powers = (p >= 0) & (p < jnp.inf) & (q >= 0) & (q < jnp.inf)
        powers = jnp.where(are_powers, p, 0), jnp.where(are_powers, q, 0)
        rates = allocation_rates(problem, protocol, owner, *powers, routing=routing)
        # A traced problem arrives unchecked.
        is_problem = jnp.stack([(leaf >= 0).all() for leaf in jax.tree.leaves(problem)]).all()
        is_valid = are_powers.all() & jnp.isfinite(rates).all() & is_problem
        # Masked, so that a bad realisation adds no NaN to a gradient that all share.
        objective = formula.objective(
            problem.weights, jnp.where(is_valid, rates, 1), row_sum(powers[0] + powers[1])
        )
        is_split = splits_block(owner, min(problem.block_size, problem.subcarriers)).any()
        is_met = meets_limits(problem, owner, p, q, rates, routing.relay, leeway)
        rates = jnp.where(is_valid, rates, jnp.nan)
        return Solution(
            owner,
            p,
            q,
            rates,
            rates.sum(),
            jnp.where(is_valid, objective, jnp.nan),
            converged=jnp.array(True),
            iterations=jnp.int32(0),
            feasible=is_valid & is_met & ~is_split,
            proven_infeasible=jnp.array(False),
            relay=routing.relay if problem.has_relay_axis else None,
            protocol_index=routing.protocol_index if len(protocol.written) > 1 else None,
        )

    return over_batch(evaluate, problem.batch_shape)(problem, *allocation)


@functools.partial(jax.jit, static_argnames="minimises")
@mixing_ranks()
def with_proof(problem: Problem, solution: Solution, optimum: Solution, minimises: bool) -> Solution:
    """`solution` with the bound and the proof of infeasibility that `optimum` has, and its gap to them."""

    def is_exact(problem: Problem, one: Solution) -> Array:
        allocation = one.owner, one.source_power, one.relay_power, one.user_rates, one.relay
        return meets_limits(problem, *allocation, leeway=0)

    objective, feasible = solution.objective, jnp.asarray(solution.feasible)
    proven = jnp.asarray(optimum.proven_infeasible)
    bound = jnp.asarray(optimum.lower_bound if minimises else optimum.upper_bound)
    # An allocation that uses its leeway can pass the bound, which may always be loosened.
    uses_leeway = feasible & ~over_batch(is_exact, problem.batch_shape)(problem, solution)
    passes = objective < bound if minimises else objective > bound
    bound = jnp.where(uses_leeway & (passes | proven), objective, bound)
    low, high = (bound, objective) if minimises else (objective, bound)
    gap = jnp.where(high == 0, 0, (high - low) / jnp.where(high == 0, 1, high))
    return dataclasses.replace(
        solution,
        upper_bound=None if minimises else bound,
        lower_bound=bound if minimises else None,
        gap=jnp.where(feasible, gap, jnp.nan),
        proven_infeasible=proven & ~feasible,
    )
