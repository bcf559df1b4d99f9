"""Branch and bound: solves one node after another until the best allocation meets the bound."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.kernel import Kernel, Outcome, Scaled, new_history, record
from marc_jax.owners import assign
from marc_jax.power.equal import equal_powers
from marc_jax.prices.guess import first_prices
from marc_jax.prices.lagrangian import MARGIN
from marc_jax.prices.market import RelayRange, fixed_market, open_market
from marc_jax.prices.recovery import Powers, recover_powers, round_owners
from marc_jax.prices.search import search_prices
from marc_jax.prices.splitting import choose_split
from marc_jax.prices.tree import Tree, add_node, new_tree, next_node, restrictions
from marc_jax.primitives import first_maximum
from marc_jax.protocols import Protocol
from marc_jax.validation import check_count, check_positive

_FIRST_WARMTH = 0.1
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
        return new_tree(
            1 if fixed and protocol.is_concave else self.max_nodes, first_prices(protocol, market)
        )

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> Progress:
        tree = self.first_tree(protocol, problem)
        owner = problem.owner
        if owner is None:
            owner = first_maximum(problem.weights[:, None] * protocol.snr(problem.a, problem.b, problem.c))
        links = assign(problem, owner)
        p, q = equal_powers(protocol, links)
        best = Powers(p, q, links.objective(protocol, p, q), tree.prices[0])
        trace = new_history(history, tree.slot.size, best.objective)
        # Where no subcarrier can carry anything, the empty tree's bound of 0 is exact.
        return Progress(tree, owner, best, jnp.int32(0), trace, best.objective == 0)

    def advance(self, protocol: Protocol, problem: Scaled, state: Progress) -> Progress:
        """Bound one node, make an allocation from its prices, and split it if it may still hold a better one."""
        sources, subcarriers = problem.a.shape
        dtype = problem.a.dtype
        slot, inherited, prices = next_node(state.tree)
        allowed, relay_range = restrictions(state.tree, slot, sources, subcarriers)
        limits = None if protocol.is_concave else _within_budget(relay_range, state.tree.prices[0])
        precision = max(self.tolerance / 16, 8 * float(jnp.finfo(dtype).eps))
        # A split or a rounding shifts the prices by about one subcarrier's part in N.
        restart_warmth = min(_FIRST_WARMTH, 0.5 / subcarriers)
        warmth = jnp.where(state.tree.size == 0, dtype.type(_FIRST_WARMTH), dtype.type(restart_warmth))

        # The root is solved in full, so that the prices reported always come from a finished search.
        incumbent = jnp.where(state.tree.size + state.price_steps == 0, -jnp.inf, state.best.objective)
        cutoff = self.good_enough(incumbent)
        if problem.owner is None:
            market = open_market(problem, allowed, limits)
            node = search_prices(protocol, market, prices, warmth, precision, cutoff)
            links = assign(problem, round_owners(node))
            fixed = fixed_market(links, limits)
            cutoff = jnp.where(node.bound <= cutoff, jnp.inf, incumbent)
            rounded = search_prices(protocol, fixed, node.prices, restart_warmth, precision, cutoff)
            steps = node.steps + rounded.steps
        else:
            links = assign(problem)
            market = fixed = fixed_market(links, limits)
            node = rounded = search_prices(protocol, fixed, prices, warmth, precision, cutoff)
            steps = node.steps

        powers = recover_powers(protocol, links, fixed, rounded)
        better = powers.objective > state.best.objective
        owner, best = jax.tree.map(
            lambda new, old: jnp.where(better, new, old), (links.owner, powers), (state.owner, state.best)
        )
        best = best._replace(prices=jnp.where(better | (incumbent < 0), powers.prices, best.prices))

        bound = jnp.minimum(node.bound, inherited)
        split, can_split = choose_split(protocol, market, node)
        branch = can_split & (bound > self.good_enough(best.objective))
        tree = add_node(state.tree, slot, bound, node.prices, split, branch)
        done = (tree.open_bound.max() <= self.good_enough(best.objective)) | (tree.size >= tree.slot.size)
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
