"""Runs a kernel over a block of realisations on one device, a few lanes at a time."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.goal_scaling import GoalOutcome, solvable_for_goal, unscale_for_goal
from marc_jax.model.goals import Formula
from marc_jax.model.problem import Problem, Solution
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled, solvable, unscale
from marc_jax.numerics.promotion import mixing_ranks
from marc_jax.runtime.kernel import LANE_AXIS, Hurriable, Kernel

#: With fewer lanes than this, a round seldom waits long enough to pay for the bursts that a hurry drops.
_LEAST_HURRIED_LANES = 32
#: A hurried round is about a quarter as long as another, so it is worth running on this share of the lanes.
_LEAST_HURRIED_SHARE = 0.5


class Shared(NamedTuple):
    """What all realisations have in common: the kernel's numbers, N if there is padding, and any goal."""

    numbers: dict[str, Any]
    padded_from: Any
    formula: Formula | None = None


class Scaling(NamedTuple):
    """A block in scaled units, and which of its realisations are valid."""

    scaled: Scaled
    valid: Array


class Queue(NamedTuple):
    """The kernel's state in every row, and the row that last had a lane, as `[1]`."""

    state: Any
    last_row: Array

    def waiting(self, is_padding: Array) -> Array:
        return ~(self.state.done | is_padding)


@dataclasses.dataclass(frozen=True)
class Stages:
    """A kernel's three stages, on problems with one batch axis. Equal objects trace to the same programs."""

    kernel: Kernel = dataclasses.field(compare=False, repr=False)
    outline: Kernel
    protocol: Protocol
    history: bool
    lanes: int

    @mixing_ranks()
    def start(self, problem: Problem, owner: Array | None, shared: Shared) -> tuple[Scaling, Queue]:
        kernel = self.kernel.holding(**shared.numbers)

        def start_one(problem: Problem, owner: Array | None) -> tuple[Scaling, Any]:
            if shared.formula is None:
                scaled, valid = solvable(problem, owner, shared.padded_from)
            else:
                scaled, valid = solvable_for_goal(problem, owner, shared.padded_from, shared.formula)
            state = kernel.start(self.protocol, scaled._replace(padded_from=shared.padded_from), self.history)
            return Scaling(scaled, valid), state

        scaling, state = jax.vmap(start_one)(problem, owner)
        return scaling, Queue(state, jnp.full(1, -1, jnp.int32))

    @mixing_ranks()
    def advance(self, scaled: Scaled, queue: Queue, is_padding: Array, shared: Shared, rounds: Any) -> Queue:
        """`queue` once all are done, or after `rounds` rounds unless that is None.

        The realisations that are not done take turns at the lanes, which keeps the working set in cache.
        Lanes wait for the slowest, and this way those that run together have come equally far.
        """
        kernel = self.kernel.holding(**shared.numbers)

        def advance(scaled: Scaled, states: Any, *hurry: Array) -> Any:
            def advance_one(one: Scaled, state: Any) -> Any:
                one = one._replace(padded_from=shared.padded_from)
                return kernel.advance(self.protocol, one, state, *hurry)

            return jax.vmap(advance_one, axis_name=LANE_AXIS)(scaled, states)

        def next_round(queue: Queue) -> Queue:
            if is_padding.size == 1:
                return queue._replace(state=advance(scaled, queue.state))
            is_called = queue.waiting(is_padding)
            hurry: list[Array] = []
            if isinstance(kernel, Hurriable) and self.lanes >= _LEAST_HURRIED_LANES:
                is_called, *hurry = _like_with_like(is_called, kernel.looks_quick(queue.state), self.lanes)
            rows = _next_rows(is_called, queue.last_row[0], self.lanes)
            chosen = jax.tree.map(
                lambda leaf: leaf.at[rows].get(mode="promise_in_bounds"), (scaled, queue.state)
            )
            state = jax.tree.map(
                lambda leaf, new: leaf.at[rows].set(new, mode="promise_in_bounds"),
                queue.state,
                advance(*chosen, *hurry),
            )
            return Queue(state, rows[-1:])

        def goes_on(carry: tuple[Queue, Array]) -> Array:
            return carry[0].waiting(is_padding).any() & (rounds is None or carry[1] < rounds)

        first = queue, jnp.int32(0)
        return jax.lax.while_loop(goes_on, lambda carry: (next_round(carry[0]), carry[1] + 1), first)[0]

    @mixing_ranks()
    def finish(self, problem: Problem, scaling: Scaling, queue: Queue, shared: Shared) -> Solution:
        kernel = self.kernel.holding(**shared.numbers)

        def finish_one(problem: Problem, scaling: Scaling, state: Any) -> Solution:
            scaled = scaling.scaled._replace(padded_from=shared.padded_from)
            outcome = kernel.finish(self.protocol, scaled, state)
            if isinstance(outcome, GoalOutcome):
                assert shared.formula is not None
                return unscale_for_goal(
                    problem, self.protocol, shared.formula, scaled, outcome, scaling.valid
                )
            return unscale(problem, self.protocol, scaled, outcome, scaling.valid)

        return jax.vmap(finish_one)(problem, scaling, queue.state)


def _like_with_like(is_waiting: Array, looks_quick: Array, lanes: int) -> tuple[Array, Array]:
    """The rows to call and whether to hurry: the slow if they fill the lanes, else the quick, else all."""
    is_quick, is_slow = is_waiting & looks_quick, is_waiting & ~looks_quick
    are_slow_enough = is_slow.sum(dtype=jnp.int32) >= lanes
    is_hurried = ~are_slow_enough & (is_quick.sum(dtype=jnp.int32) >= int(_LEAST_HURRIED_SHARE * lanes))
    return is_waiting & jnp.where(looks_quick, ~are_slow_enough, ~is_hurried), is_hurried


def _next_rows(is_waiting: Array, last_row: Array, lanes: int) -> Array:
    """The waiting rows that follow `last_row`, going round. Spare lanes repeat some, to the same end."""
    rank = jnp.cumsum(is_waiting, dtype=jnp.int32)
    passed = jnp.where(last_row < 0, 0, rank[last_row])
    wanted = (passed + jnp.arange(lanes, dtype=jnp.int32)) % rank[-1] + 1
    rows = jnp.searchsorted(rank, wanted, method="compare_all" if lanes <= 256 else "scan")
    return rows.astype(jnp.int32)
