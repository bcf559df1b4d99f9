"""Branch and bound: solves one node after another until the best allocation meets the bound."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import RelayRange, all_sources, owners_only
from marc_jax.bound.lagrangian import bound_without_prices
from marc_jax.bound.margin import FEW_ROUNDINGS, margin_of, proves
from marc_jax.bound.tree import Tree, add_node, new_tree, next_node, restrictions
from marc_jax.model.owners import assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Budget, Outcome, Scaled
from marc_jax.model.validation import check_count, check_positive
from marc_jax.numerics.primitives import first_maximum, select_tree
from marc_jax.runtime.kernel import Hurriable, new_history, record
from marc_jax.runtime.tiling import round_up_size
from marc_jax.search.effort import Effort, can_afford_counting, plan_effort
from marc_jax.search.guess import first_prices
from marc_jax.search.node import Allocation, Node, Verdict, solve_node
from marc_jax.search.recovery import Powers, marginal_prices

#: The part of the tolerance left to each price search. Float64's users take finite differences.
_PRECISION = {"float32": 1 / 16, "float64": 1 / 512}
#: A subcarrier pays SNR/(1 + SNR) nats, so a mean worth of the budgets below this marks a low SNR.
_LOW_SNR_WORTH = 0.4
#: A search cannot resolve D to fewer epsilons than this.
_FINEST_EPS = 8
#: Equal powers are a fallback without prices. So marked down, they yield to a search that only ties them.
_FALLBACK_MARKDOWN = 0.999
#: Nodes are closed this many margins inside the tolerance, which `proves` then confirms with room to spare.
_CLEARANCE_MARGINS = 2 * FEW_ROUNDINGS
#: The allowances alone leave a gap of up to 1.5 margins, so no node is split for one below this many.
_LEAST_GAP_MARGINS = 2
#: Counting doubles a node's cost. It goes on below the root if it closed this share of the gap there.
_HELPFUL_SHARE = 0.3


class Progress(NamedTuple):
    """The tree, and the best allocation so far."""

    tree: Tree
    best: Allocation
    counting_helps: Array
    price_steps: Array
    history: Array | None
    looks_quick: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class BranchAndBound(Hurriable):
    """Over owners and powers, or over powers alone where the problem comes with owners."""

    tolerance: float = 5e-5
    max_nodes: int = 128
    numeric_options: ClassVar = ("tolerance",)

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        if self.tolerance >= 1:
            raise ValueError(f"tolerance is a share of the bound and must be below 1, got {self.tolerance}")
        check_count("max_nodes", self.max_nodes, most=10**5)

    def shared_size(self, sources: int, subcarriers: int) -> int | None:
        size = round_up_size(subcarriers)
        affordable = (can_afford_counting(sources, n, self.max_nodes) for n in (subcarriers, size))
        # Padding must not take the counting away.
        return size if len(set(affordable)) == 1 else None

    def _effort(self, protocol: Protocol, problem: Scaled) -> Effort:
        sources, size = problem.a.shape
        has_owners = problem.owner is not None
        return plan_effort(
            protocol, sources, size, has_owners, self.max_nodes, self.tolerance, problem.padded_from
        )

    def first_tree(self, protocol: Protocol, problem: Scaled) -> Tree:
        fixed = problem.owner is not None
        bidders = owners_only(assign(problem), None) if fixed else all_sources(problem, None, None)
        nodes = self._effort(protocol, problem).capacity
        return new_tree(nodes, first_prices(protocol, bidders), bound_without_prices(protocol, bidders))

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> Progress:
        tree = self.first_tree(protocol, problem)
        owner = problem.owner
        if owner is None:
            owner = first_maximum(problem.weights[:, None] * protocol.snr(problem.a, problem.b, problem.c))
        links = assign(problem, owner)
        p, q = equal_powers(protocol, links)
        objective = links.objective(protocol, p, q)
        best = Powers(p, q, objective * (_FALLBACK_MARKDOWN * (1 - self.tolerance) ** 2), tree.prices[0])
        trace = new_history(history, self.max_nodes, objective)
        yes, no = jnp.array(True), jnp.array(False)
        return Progress(tree, Allocation(owner, best), yes, jnp.int32(0), trace, no, tree.bound == 0)

    def looks_quick(self, state: Progress) -> Array:
        return state.looks_quick

    def advance(
        self, protocol: Protocol, problem: Scaled, state: Progress, is_hurried: Array | None = None
    ) -> Progress:
        """Solve the most promising node, and split it if it may still hold a better allocation."""
        (slot, prices), (sources, subcarriers) = next_node(state.tree), problem.a.shape
        allowed, relay_range = restrictions(state.tree, slot, sources, subcarriers)
        effort = self._effort(protocol, problem)
        limits = _within_budget(relay_range, state.tree.prices[0], problem.budget)
        is_too_dear = jnp.array(False)
        if is_hurried is not None and not protocol.is_concave:
            # One limited lane makes every lane's steps dearer, so in a hurry it idles without its limits.
            is_too_dear = is_hurried & limits.is_limited
            limits = RelayRange(
                jnp.where(is_hurried, 0, limits.low), jnp.where(is_hurried, jnp.inf, limits.high)
            )
        number, precision = state.tree.size, self._precision(prices)
        node = Node(
            allowed, limits, prices, number, state.counting_helps, precision, self.good_enough, is_hurried
        )
        verdict = solve_node(protocol, problem, node, effort, state.best)
        after = self._after(state, slot, verdict, effort)
        if is_hurried is None:
            return after
        is_closed = verdict.bound <= self.good_enough(state.best.powers.objective)
        is_dropped = is_too_dear | (is_hurried & ~is_closed)
        return select_tree(is_dropped, state._replace(looks_quick=jnp.array(False)), after)

    def _after(self, state: Progress, slot: Array, verdict: Verdict, effort: Effort) -> Progress:
        objective = verdict.best.powers.objective
        cutoff = self.good_enough(objective)
        branch_above = jnp.where(verdict.can_split, cutoff, jnp.inf)
        tree = add_node(state.tree, slot, verdict.bound, verdict.prices, verdict.split, branch_above)
        helped = verdict.plain_bound - verdict.bound > _HELPFUL_SHARE * (verdict.plain_bound - objective)
        counting_helps = jnp.where(state.tree.size == 0, helped, state.counting_helps)
        gap = 1 - objective / tree.bound
        done = (tree.open_bound.max() <= cutoff) | effort.is_spent(tree.size, gap / self.tolerance)
        history = record(state.history, tree.size, objective)
        steps = state.price_steps + verdict.steps
        # A node that counting must close is never quick.
        looks_quick = ~counting_helps if effort.counts else jnp.array(True)
        return Progress(tree, verdict.best, counting_helps, steps, history, looks_quick, done)

    def _precision(self, like: Array) -> Array:
        """The tolerance of one price search."""
        return jnp.maximum(
            self.tolerance * _PRECISION[like.dtype.name], _FINEST_EPS * float(jnp.finfo(like.dtype).eps)
        )

    def good_enough(self, objective: Array) -> Array:
        """The bound at or below which a node is closed."""
        margin = margin_of(objective)
        gap = jnp.maximum(self.tolerance - _CLEARANCE_MARGINS * margin, _LEAST_GAP_MARGINS * margin)
        return objective / (1 - gap)

    def outcome(
        self, protocol: Protocol, problem: Scaled, state: Progress, bound: Array, iterations: Array
    ) -> Outcome:
        owner, (p, q, objective, prices) = state.best
        if not protocol.is_concave:
            # The search's prices leave out what the limits on the bids' powers are worth.
            prices = marginal_prices(protocol, assign(problem, owner), p, q)
        converged = proves(objective, bound, self.tolerance)
        return Outcome(owner, p, q, converged, iterations, state.history, bound, prices, state.price_steps)

    def finish(self, protocol: Protocol, problem: Scaled, state: Progress) -> Outcome:
        return self.outcome(protocol, problem, state, state.tree.bound, state.tree.size)


def _within_budget(relay_range: RelayRange, prices: Array, budget: Budget) -> RelayRange:
    """The range capped at the relay's whole budget, where that is worth the dearer passes that it causes.

    At low SNR the relay-on peak lies far beyond the budget, and the cap tightens the bound a great deal.
    """
    is_low_snr = prices.mean() * budget < _LOW_SNR_WORTH
    return relay_range.within_budget((relay_range.low > 0) | is_low_snr, budget)
