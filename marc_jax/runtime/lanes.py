"""Runs a kernel over a block of realisations on one device, a few lanes at a time."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import solvable, unscale
from marc_jax.runtime.kernel import LANE_AXIS, Kernel


@functools.partial(jax.jit, static_argnames=("kernel", "protocol", "history", "lanes"))
def solve_block(
    problem: Problem,
    owner: Array | None,
    is_padding: Array,
    *,
    kernel: Kernel,
    protocol: Protocol,
    history: bool,
    lanes: int,
) -> Solution:
    """Solve a problem with one batch axis.

    Each round hands the lanes to the first realisations that are not done. So the working set stays in
    cache, and a hard realisation holds one lane while easy ones pass through the others.
    """
    scaled, valid = jax.vmap(solvable)(problem, owner)
    state = jax.vmap(lambda one: kernel.start(protocol, one, history))(scaled)
    advance = jax.vmap(functools.partial(kernel.advance, protocol), axis_name=LANE_AXIS)

    def waiting(state: Any) -> Array:
        return ~(state.done | is_padding)

    def next_round(state: Any) -> Any:
        if is_padding.size == 1:
            return advance(scaled, state)
        rank = jnp.cumsum(waiting(state), dtype=jnp.int32)
        # Spare lanes repeat the last waiting realisation, and write the same result again.
        wanted = jnp.minimum(jnp.arange(1, lanes + 1, dtype=jnp.int32), rank[-1])
        rows = jnp.searchsorted(rank, wanted, method="compare_all" if lanes <= 256 else "scan")
        chosen = jax.tree.map(lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), (scaled, state))
        return jax.tree.map(
            lambda leaf, new: leaf.at[rows].set(new, mode="promise_in_bounds"), state, advance(*chosen)
        )

    state = jax.lax.while_loop(lambda state: waiting(state).any(), next_round, state)
    outcome = jax.vmap(functools.partial(kernel.finish, protocol))(scaled, state)
    return jax.vmap(lambda *one: unscale(one[0], protocol, one[1], one[2], owner is not None))(
        problem, outcome, valid
    )
