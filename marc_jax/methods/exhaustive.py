"""Exhaustive search over owners."""

import dataclasses
import math
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.tree import Tree
from marc_jax.methods.power.joint import Joint
from marc_jax.model.goal_scaling import GoalOutcome
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import over_subcarriers
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.model.validation import check_count
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import Kernel, record
from marc_jax.search.goals.branching import GoalPowers


class _State(NamedTuple):
    current: Any
    tried: Array
    bound: Array
    history: Array | None
    done: Array


@dataclasses.dataclass(frozen=True)
class Exhaustive(Kernel):
    """All K^N assignments, one after another, each with `Joint` powers. One iteration is one assignment.

    With blocks, N counts those. An assignment's power search ends as soon as its bound shows that it cannot
    beat the best so far.

    Attributes:
        tolerance: as for `Joint`.
        max_nodes: as for `Joint`, for each assignment.
        max_assignments: problems with more are refused.
    """

    tolerance: float = 2e-5
    max_nodes: int = Joint.max_nodes
    max_assignments: int = 65536
    name: ClassVar[str] = "exhaustive"
    takes_routes: ClassVar = True
    numeric_options: ClassVar = ("tolerance",)

    def __post_init__(self) -> None:
        Joint(self.tolerance, self.max_nodes)
        check_count("max_assignments", self.max_assignments, most=2**31 - 1)

    def _powers(self) -> Joint:
        return Joint(max_nodes=self.max_nodes).holding(tolerance=self.tolerance)

    def for_goals(self) -> "GoalEnumeration":
        return GoalEnumeration(self.tolerance, self.max_nodes)

    def check_size(self, sources: int, subcarriers: int) -> None:
        if sources**subcarriers > self.max_assignments:
            digits = subcarriers * math.log10(sources)
            count = f"{sources**subcarriers:,}" if digits < 15 else f"about 1e{digits:.0f}"
            raise ValueError(
                f"exhaustive would try {sources}^{subcarriers} = {count} assignments, above its limit of "
                f"{self.max_assignments:,} (max_assignments). Use 'dual': it finds the optimum and proves it."
            )

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        sources, subcarriers = problem.a.shape
        powers = self._powers()
        guess = powers.start(protocol, problem, history)
        current = guess._replace(
            history=None, tree=powers.first_tree(protocol, _numbered(problem, jnp.int32(0)))
        )
        trace = None if guess.history is None else jnp.full(sources**subcarriers + 1, guess.history[0])
        return _State(current, jnp.int32(0), jnp.zeros_like(guess.best.powers.objective), trace, guess.done)

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        sources, subcarriers = problem.a.shape
        powers = self._powers()
        current = powers.advance(protocol, _numbered(problem, state.tried), state.current)
        tried = state.tried + current.done.astype(jnp.int32)
        bound = jnp.where(current.done, jnp.maximum(state.bound, current.tree.bound), state.bound)
        fresh = powers.first_tree(protocol, _numbered(problem, tried))
        tree = jax.tree.map(lambda new, old: jnp.where(current.done, new, old), fresh, current.tree)
        history = record(state.history, state.tried + 1, current.best.powers.objective)
        return _State(current._replace(tree=tree), tried, bound, history, tried >= sources**subcarriers)

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> Outcome:
        current = state.current._replace(history=state.history)
        return self._powers().outcome(protocol, problem, current, state.bound, state.tried)


@dataclasses.dataclass(frozen=True)
class GoalEnumeration(Kernel):
    """`Exhaustive` under a goal. With demands, a first pass stops at an assignment that meets them."""

    tolerance: float
    max_nodes: int
    numeric_options: ClassVar = ("tolerance",)
    takes_goal: ClassVar = True

    def _powers(self) -> GoalPowers:
        return GoalPowers(self.tolerance, self.max_nodes)

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        assignments, guess = (
            len(problem.a) ** problem.blocks,
            self._powers().start(protocol, problem, history),
        )
        trace = None if guess.history is None else jnp.full(assignments + 1, guess.history[0])
        tree = self._fresh_tree(protocol, problem, guess, jnp.int32(0))
        current = guess._replace(
            history=None, tree=tree, goal_tree=tree._replace(first_bound=guess.goal_tree.bound)
        )
        return _State(current, jnp.int32(0), jnp.where(guess.done, guess.tree.bound, 0), trace, guess.done)

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        assignments, powers = len(problem.a) ** problem.blocks, self._powers()
        current, is_over = powers.next_node(protocol, _numbered(problem, state.tried), state.current)
        tried = state.tried + is_over.astype(jnp.int32)
        bound = jnp.where(is_over, jnp.maximum(state.bound, current.tree.bound), state.bound)
        level = powers.goal_level(problem, current)
        current = powers.moved_on(problem, current, bound, tried >= assignments)
        starts_again = state.current.is_seeking & ~current.is_seeking
        history = record(state.history, jnp.where(starts_again, 0, state.tried + 1), level)
        tried, bound = jnp.where(starts_again, 0, tried), jnp.where(starts_again, 0, bound)
        fresh = self._fresh_tree(protocol, problem, current, tried)
        tree = select_tree(is_over | starts_again, fresh, current.tree)
        return _State(current._replace(tree=tree), tried, bound, history, current.done)

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> GoalOutcome:
        current = state.current._replace(history=state.history)
        return self._powers().outcome(protocol, problem, current, state.bound, state.tried)

    def _fresh_tree(self, protocol: Protocol, problem: Scaled, current: Any, number: Array) -> Tree:
        powers = self._powers()
        return powers.first_tree(protocol, _numbered(problem, number), powers.utility(problem, current))


def _numbered(problem: Scaled, number: Array) -> Scaled:
    """The problem under the assignment whose owners are the digits of `number` in base K."""
    sources, subcarriers = problem.a.shape
    places = jnp.array([sources**digit for digit in range(problem.blocks)], jnp.int32)
    return problem._replace(
        owner=over_subcarriers(number // places % sources, problem.block_size, subcarriers)
    )
