"""Branch and bound: solves one node after another until the best allocation meets the bound."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import RelayRange, fixed_market, open_market
from marc_jax.bound.lagrangian import MARGIN
from marc_jax.bound.tree import (
    MAX_RETRIES,
    Tree,
    add_node,
    new_tree,
    next_node,
    restrictions,
    retries,
    split_or_retry,
)
from marc_jax.model.owners import assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.model.validation import check_count, check_positive
from marc_jax.numerics.primitives import first_maximum
from marc_jax.runtime.kernel import Kernel, new_history, record
from marc_jax.search.guess import first_prices
from marc_jax.search.node import Node, solve_node
from marc_jax.search.recovery import Powers

#: The part of the tolerance left to each price search. Float64's users take finite differences.
_PRECISION = {"float32": 1 / 16, "float64": 1 / 512}
#: A mean worth of the budgets, in nats, below which the SNR counts as low.
_LOW_SNR_WORTH = 0.4


class Progress(NamedTuple):
    """The tree, and the best allocation so far."""

    tree: Tree
    owner: Array
    best: Powers
    price_steps: Array
    history: Array | None
    done: Array


@dataclasses.dataclass(frozen=True)
class BranchAndBound(Kernel):
    """Over owners and powers, or over powers alone where the problem comes with owners."""

    tolerance: float = 5e-5
    max_nodes: int = 128

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        if self.tolerance >= 1:
            raise ValueError(f"tolerance is a share of the bound and must be below 1, got {self.tolerance}")
        check_count("max_nodes", self.max_nodes, most=10**5)

    def first_tree(self, protocol: Protocol, problem: Scaled) -> Tree:
        fixed = problem.owner is not None
        market = fixed_market(assign(problem), None) if fixed else open_market(problem, None, None)
        nodes = min(1 + MAX_RETRIES, self.max_nodes) if fixed and protocol.is_concave else self.max_nodes
        return new_tree(nodes, first_prices(protocol, market))

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> Progress:
        tree = self.first_tree(protocol, problem)
        owner = problem.owner
        if owner is None:
            owner = first_maximum(problem.weights[:, None] * protocol.snr(problem.a, problem.b, problem.c))
        links = assign(problem, owner)
        p, q = equal_powers(protocol, links)
        objective = links.objective(protocol, p, q)
        # Equal powers are a fallback without prices. Marked down, they yield to a search that only ties them.
        best = Powers(p, q, objective * (0.999 * (1 - self.tolerance) ** 2), tree.prices[0])
        trace = new_history(history, tree.slot.size, objective)
        # Where no subcarrier can carry anything, the empty tree's bound of 0 is exact.
        return Progress(tree, owner, best, jnp.int32(0), trace, best.objective == 0)

    def advance(self, protocol: Protocol, problem: Scaled, state: Progress) -> Progress:
        """Solve the most promising node, and split it if it may still hold a better allocation."""
        slot, inherited, prices = next_node(state.tree)
        allowed, relay_range = restrictions(state.tree, slot, *problem.a.shape)
        limits = None if protocol.is_concave else _within_budget(relay_range, state.tree.prices[0])
        to_beat, tried = state.best.objective, retries(state.tree, slot)
        node = Node(allowed, limits, prices, state.tree.size, tried, to_beat, self.good_enough(to_beat))
        # A search can settle at a kink where its powers miss the budgets. Each retry asks for more.
        precision = jnp.maximum(
            self.tolerance * _PRECISION[prices.dtype.name] / (1 + 3 * tried),
            8 * float(jnp.finfo(prices.dtype).eps),
        )
        verdict, powers, steps = solve_node(protocol, problem, node, precision)

        better = powers.objective > to_beat
        owner, best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (verdict.owner, powers), (state.owner, state.best)
        )
        bound, cutoff = jnp.minimum(verdict.bound, inherited), self.good_enough(best.objective)
        split, can_go_on = split_or_retry(verdict.split, verdict.can_split, tried)
        tree = add_node(state.tree, slot, bound, verdict.prices, split, can_go_on & (bound > cutoff))
        done = (tree.open_bound.max() <= cutoff) | (tree.size >= tree.slot.size)
        history = record(state.history, tree.size, best.objective)
        return Progress(tree, owner, best, state.price_steps + steps, history, done)

    def good_enough(self, objective: Array) -> Array:
        """The bound at or below which a node is closed. It stays clear of the tolerance by rounding."""
        margin = MARGIN[objective.dtype.name]
        return objective / (1 - max(self.tolerance - margin / 4, 2 * margin))

    def outcome(self, state: Progress, bound: Array, iterations: Array, history: Array | None) -> Outcome:
        best = state.best
        converged = best.objective >= (1 - self.tolerance + MARGIN[bound.dtype.name] / 8) * bound
        return Outcome(
            state.owner, best.p, best.q, converged, iterations, history, bound, best.prices, state.price_steps
        )

    def finish(self, protocol: Protocol, problem: Scaled, state: Progress) -> Outcome:
        return self.outcome(state, state.tree.bound, state.tree.size, state.history)


def _within_budget(relay_range: RelayRange, prices: Array) -> RelayRange:
    """The range capped at the relay's whole budget, where that is worth the dearer passes that it causes.

    At low SNR the relay-on peak lies far beyond the budget, and the cap tightens the bound a great deal.
    """
    low, high = relay_range
    worthwhile = (low > 0) | (prices.mean() * low.size < _LOW_SNR_WORTH)
    return RelayRange(low, jnp.where(worthwhile, jnp.minimum(high, jnp.maximum(low, low.size)), high))
