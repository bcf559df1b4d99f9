"""Between the user's units and the scaled ones that methods work in.

Each gain is multiplied by its transmitter's budget / N, so every budget is N; weights are divided by the
largest; and the objective is the sum over subcarriers of w ln(1 + SNR).
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from marc_jax.model.first_units import unspent_and_empty_budget_prices
from marc_jax.model.limits import meets_limits
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.mixture import Mixture, under_index
from marc_jax.model.rates import BITS_PER_NAT, Routing, allocation_rates, owned, relayed_gains
from marc_jax.model.resource_blocks import BlockSize, block_count, splits_block
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import row_sum

#: The largest gain × budget / N that the solvers take without overflow.
MAX_SNR = {"float32": 1e15, "float64": 1e30}
#: Every node's budget, which is the number of subcarriers without any padding.
Budget = int | Array


class Scaled(NamedTuple):
    """One realisation in scaled units. `owner` is given to power methods only.

    `padded_from` is N, where the arrays go on beyond it with gains of 0. `utility` is given for every
    goal but the plain sum rate.
    """

    a: Float[Array, "K N"]
    b: Float[Array, "K N"]
    c: Float[Array, " N"]
    weights: Float[Array, " K"]
    owner: Int[Array, " N"] | None = None
    padded_from: Float[Array, ""] | None = None
    utility: Utility | None = None
    blocking: BlockSize = BlockSize(1)

    @property
    def block_size(self) -> int:
        """JAX takes only a plain `int` as weakly typed."""
        return int(self.blocking)

    @property
    def has_routes(self) -> bool:
        """Whether `b` and `c` have a relay axis, as they do under relays, blocks or a mixture."""
        return self.b.ndim > self.a.ndim

    @property
    def relays(self) -> int:
        return self.c.shape[-2] if self.has_routes else 1

    @property
    def blocks(self) -> int:
        """Their number, with any padding."""
        return block_count(self.c.shape[-1], self.block_size)

    @property
    def budget(self) -> Budget:
        return self.c.shape[-1] if self.padded_from is None else self.padded_from


def is_present(budget: Budget, like: Array) -> Array:
    """False on the subcarriers, along the last axis of `like`, that are only padding."""
    return jnp.arange(like.shape[-1], dtype=jnp.int32) < jnp.asarray(budget, jnp.int32)


class Outcome(NamedTuple):
    """One realisation's result in scaled units."""

    owner: Int[Array, " N"]
    p: Float[Array, " N"]
    q: Float[Array, " N"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    history: Float[Array, " T"] | None = None
    bound: Float[Array, ""] | None = None
    prices: Float[Array, " K+1"] | None = None
    price_steps: Int[Array, ""] | None = None
    relay: Int[Array, " N"] | None = None


def scale(problem: Problem, owner: Any = None, padded_from: Array | None = None) -> Scaled:
    """`problem` in scaled units, for any batch axes, in NumPy or JAX as it came."""
    count = problem.subcarriers if padded_from is None else padded_from
    source_unit, relay_unit = (
        problem.source_budget[..., None] / count,
        problem.relay_budget[..., None] / count,
    )
    largest = problem.weights.max(-1, keepdims=True)
    return Scaled(
        problem.gain_sd * source_unit,
        problem.gain_sr * (source_unit[..., None, :, :] if problem.has_relay_axis else source_unit),
        problem.gain_rd * relay_unit,
        problem.weights / (largest + (largest == 0).astype(largest.dtype)),
        owner,
        blocking=BlockSize(problem.block_size),
    )


def objective_unit(problem: Problem, padded_from: Array | None = None) -> Any:
    """The weighted bit/s/Hz in one unit of the scaled objective."""
    return problem.weights.max(-1) * (
        BITS_PER_NAT / (problem.subcarriers if padded_from is None else padded_from)
    )


def solvable(problem: Problem, owner: Array | None, padded_from: Array | None) -> tuple[Scaled, Array]:
    """One realisation scaled, and whether it is valid. One that is not becomes all zeros, quick to solve."""
    scaled = scale(problem, owner, padded_from)
    limit = MAX_SNR[scaled.a.dtype.name]
    fine = (jnp.minimum(problem.gain_sd, problem.gain_sr) >= 0) & (scaled.a <= limit) & (scaled.b <= limit)
    fine &= ((problem.source_budget >= 0) & (problem.weights >= 0) & (problem.weights < np.inf))[:, None]
    fine &= ((problem.gain_rd >= 0) & (problem.relay_budget[..., None] >= 0) & (scaled.c <= limit))[
        ..., None, :
    ]
    if owner is not None:
        fine &= ((owner >= 0) & (owner < problem.sources))[None]
    if owner is not None and problem.block_size > 1:
        count = problem.subcarriers if padded_from is None else padded_from
        fine &= ~(splits_block(owner, problem.block_size) & is_present(count, owner))
    valid = row_sum((~fine).astype(scaled.a.dtype).ravel(), run=fine.size) == 0
    return jax.tree.map(lambda leaf: jnp.where(valid, leaf, 0), scaled), valid


def real_allocation(
    problem: Problem, protocol: Protocol, scaled: Scaled, outcome: Any
) -> tuple[Array, Array, Routing, Array]:
    """An outcome's powers in the unit of the budgets, its routing, and the rates computed from them."""
    count, owner, relay = scaled.budget, outcome.owner, outcome.relay
    p = outcome.p * (problem.source_budget / count)[owner]
    q = outcome.q * (problem.relay_budget / count)[() if relay is None else relay]
    index = None
    if isinstance(protocol, Mixture):
        b, c = relayed_gains(problem.gain_sr, problem.gain_rd, relay)
        index = protocol.best_index(owned(problem.gain_sd, owner) * p, owned(b, owner) * p, c * q)
        q = under_index(protocol, index, lambda member: q * float(member.uses_relay))
    routing = Routing(relay, index)
    return p, q, routing, allocation_rates(problem, protocol, owner, p, q, scaled.padded_from, routing)


def unscale(problem: Problem, protocol: Protocol, scaled: Scaled, outcome: Outcome, valid: Array) -> Solution:
    """One realisation's `Solution`."""
    count = scaled.budget
    p, q, routing, rates = real_allocation(problem, protocol, scaled, outcome)
    objective = (problem.weights * rates).sum()
    unit = objective_unit(problem, scaled.padded_from)
    extras: dict[str, Any] = {
        "price_steps": outcome.price_steps,
        "feasible": meets_limits(problem, outcome.owner, p, q, rates, routing.relay) & valid,
        "proven_infeasible": jnp.array(False),
        **routing._asdict(),
    }
    if outcome.history is not None:
        extras["history"] = outcome.history * unit
    if outcome.bound is not None:
        bound = outcome.bound * unit
        extras |= {"upper_bound": bound, "gap": jnp.where(bound > 0, (bound - objective) / bound, 0)}
    if outcome.prices is not None:
        budgets = jnp.append(problem.source_budget, problem.relay_budget)
        prices = jnp.where(budgets > 0, outcome.prices * (unit * count) / budgets, 0)
        extras["source_price"], extras["relay_price"] = unspent_and_empty_budget_prices(
            problem, protocol, outcome.owner, p, q, None, prices, count, scaled.owner is not None
        )
    solution = Solution(
        outcome.owner,
        p,
        q,
        rates,
        rates.sum(),
        objective,
        outcome.converged & valid,
        outcome.iterations,
        **extras,
    )
    return nan_unless(valid, solution)


def nan_unless(valid: Array, solution: Solution) -> Solution:
    return jax.tree.map(
        lambda leaf: jnp.where(valid, leaf, jnp.nan) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf,
        solution,
    )
