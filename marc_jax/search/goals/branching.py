"""Branch and bound under a goal: first for an allocation that meets the demands, then for the best one.

The first search is the second under another utility, the least share of a demand that is met. It ends as
soon as that reaches 1. If it cannot, it goes on to the allocation that comes closest.
"""

import dataclasses
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import RelayRange
from marc_jax.bound.goal_bound import Prices, bound_by_counting_heads
from marc_jax.bound.margin import FEW_ROUNDINGS, margin_of, proves
from marc_jax.bound.tree import Tree, add_node, new_tree, next_node, restrictions
from marc_jax.model.goal_scaling import GoalOutcome
from marc_jax.model.limits import LEEWAY
from marc_jax.model.owners import assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import block_count
from marc_jax.model.routes import route_count
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import Kernel, PowerMethod, new_history, record
from marc_jax.runtime.tiling import round_up_size
from marc_jax.search.goals.effort import is_done_with_sum, is_impatient, is_worth_counting
from marc_jax.search.goals.guess import guess_prices
from marc_jax.search.goals.node import Allocation, Node, solve_goal_node, unit_bidders
from marc_jax.search.goals.recovery import judged, total_power, within_budgets
from marc_jax.search.goals.slopes import slopes_of
from marc_jax.search.goals.system import as_vector, from_vector

#: The part of the tolerance left to each price search. Float64's users take finite differences.
_PRECISION = {"float32": 1 / 16, "float64": 1 / 512}
#: An allocation that was not priced under the goal is marked down by this share of the tolerance, so that it
#: yields to a search that only ties it.
_MARKDOWN = 1 / 4
#: No node is split for a gap below this many times what the margins take, unless it is above the second.
_LEAST_BLURS, _MOST_BLUR = 1.4, 1e-3
#: Counting goes on below the root if it closed this share of the gap there.
_HELPFUL_SHARE = 0.3
#: A source whose whole budget gives no more than this SNR has its bids held within the budgets.
_FAINT_SNR = 3


class Progress(NamedTuple):
    """`reach` is the share of the demands that the second search keeps: all, unless the first fell short.

    `goal_tree` is the second search's tree before its root, and `nodes` counts those of both searches.
    """

    tree: Tree
    goal_tree: Tree
    best: Allocation
    is_seeking: Array
    is_priced: Array
    reach: Array
    counting_helps: Array
    nodes: Array
    price_steps: Array
    history: Array | None
    done: Array


@dataclasses.dataclass(frozen=True)
class GoalSearch(Kernel):
    """Over owners and powers. Its options are those of the method that it stands in for."""

    tolerance: float
    max_nodes: int
    numeric_options: ClassVar = ("tolerance",)
    takes_goal: ClassVar = True

    def shared_size(self, sources: int, subcarriers: int) -> int | None:
        size = round_up_size(subcarriers)
        return size if is_worth_counting(sources, size) == is_worth_counting(sources, subcarriers) else None

    def lane_values(self, sources: int, subcarriers: int) -> int:
        if not is_worth_counting(sources, subcarriers):
            return sources * max(subcarriers, 4 * sources)
        return 2 * sources * subcarriers + (5 * sources) ** 2

    def is_uneven(self, sources: int) -> bool:
        return True

    def first_tree(self, protocol: Protocol, problem: Scaled, utility: Utility) -> Tree:
        bidders = unit_bidders(protocol, problem)
        prices = guess_prices(protocol, bidders, utility)
        is_concave = protocol.is_concave and route_count(protocol, problem.relays) == 1
        capacity = 1 if isinstance(self, PowerMethod) and is_concave else self.max_nodes
        return new_tree(capacity, _packed(prices), bound_by_counting_heads(protocol, bidders, utility))

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> Progress:
        assert problem.utility is not None
        utility, (sources, subcarriers) = problem.utility, problem.a.shape
        in_turn = jnp.arange(subcarriers, dtype=jnp.int32) // problem.block_size % sources
        owner = in_turn if problem.owner is None else problem.owner
        relay = jnp.zeros_like(owner) if problem.has_routes else None
        links, has_demands = assign(problem, owner, relay), (utility.demands > 0).any()
        is_on = (has_demands | (utility.formula.constant == 0)).astype(problem.c.dtype)
        p, q = within_budgets(protocol, links, utility, *(is_on * x for x in equal_powers(protocol, links)))
        both = jax.tree.map(lambda *parts: jnp.stack(parts), utility.closeness(), utility)
        trees = jax.vmap(lambda utility: self.first_tree(protocol, problem, utility))(both)
        tree, goal_tree = (jax.tree.map(lambda part, i=i: part[i], trees) for i in range(2))
        powers = judged(protocol, links, utility.closeness(), p, q)
        powers = powers._replace(level=jnp.where(has_demands, powers.level, 1))
        whole, yes, none = jnp.ones_like(powers.level), jnp.array(True), jnp.int32(0)
        best = Allocation(owner, powers, _unpacked(jnp.zeros_like(tree.prices[0]), sources))
        state = Progress(tree, goal_tree, best, yes, ~yes, whole, yes, none, none, None, ~yes)
        state = state._replace(history=new_history(history, self.max_nodes, self.goal_level(problem, state)))
        state = self.moved_on(problem, state, tree.bound, tree.bound == 0)
        return state._replace(
            done=state.done | (~state.is_seeking & (state.best.powers.level >= goal_tree.bound))
        )

    def advance(self, protocol: Protocol, problem: Scaled, state: Progress) -> Progress:
        state, is_over = self.next_node(protocol, problem, state)
        index = jnp.minimum(state.nodes, self.max_nodes)
        state = state._replace(history=record(state.history, index, self.goal_level(problem, state)))
        return self.moved_on(problem, state, state.tree.bound, is_over)

    def next_node(self, protocol: Protocol, problem: Scaled, state: Progress) -> tuple[Progress, Array]:
        """Solve the most promising node and split it if need be. Also says whether the tree is finished."""
        utility, tree = self.utility(problem, state), state.tree
        (slot, packed), (sources, subcarriers) = next_node(tree), problem.a.shape
        routes = route_count(protocol, problem.relays) if problem.has_routes else 0
        allowed, relay_range = restrictions(tree, slot, sources, subcarriers, routes)
        margin, counts = (
            margin_of(packed),
            problem.owner is None and is_worth_counting(sources, problem.blocks),
        )

        def cutoff(level: Array, blur: Array) -> Array:
            gap = jnp.maximum(
                self.tolerance - 2 * FEW_ROUNDINGS * margin,
                jnp.clip(_LEAST_BLURS * blur, 2 * margin, _MOST_BLUR),
            )
            return jnp.where(state.is_seeking, jnp.minimum(level / (1 - gap), 1 - margin), level / (1 - gap))

        node = Node(
            allowed[:sources, : problem.blocks],
            allowed[sources:],
            _within_budget(protocol, problem, utility, relay_range),
            _unpacked(packed, sources),
            jnp.where(tree.size == 0, tree.first_bound, tree.open_bound[slot]),
            tree.size,
            state.counting_helps if counts else None,
            jnp.full_like(state.reach, self.tolerance * _PRECISION[packed.dtype.name]),
            cutoff,
            jnp.where(state.is_seeking, 1, jnp.full_like(state.reach, jnp.inf)),
        )
        verdict = solve_goal_node(protocol, problem, utility, node, state.best)
        level, is_root = verdict.best.powers.level, tree.size == 0
        closing = cutoff(level, verdict.blur)
        tree = add_node(
            tree,
            slot,
            verdict.bound,
            _packed(verdict.prices),
            verdict.split,
            jnp.where(verdict.can_split, closing, jnp.inf),
        )
        helped = verdict.plain_bound - verdict.bound > _HELPFUL_SHARE * (verdict.plain_bound - level)
        is_priced = state.is_priced | (level > state.best.powers.level)
        # Until an allocation has prices of its own, the root's are the best guess at them.
        stand_in = verdict.best._replace(prices=verdict.prices)
        after = state._replace(
            tree=tree,
            best=select_tree(is_root & ~is_priced & (verdict.steps > 0), stand_in, verdict.best),
            is_priced=is_priced,
            counting_helps=jnp.where(is_root, helped, state.counting_helps),
            nodes=state.nodes + 1,
            price_steps=state.price_steps + verdict.steps,
        )
        return after, (tree.open_bound.max() <= closing) | self._is_spent(problem, after)

    def _is_spent(self, problem: Scaled, state: Progress) -> Array:
        size, capacity = state.tree.size, state.tree.slot.size
        if problem.owner is not None:
            return size >= capacity
        is_in_doubt = state.is_seeking & (state.tree.bound >= 1)
        gap = 1 - state.best.powers.level / state.tree.bound
        blocks = block_count(problem.budget, problem.block_size)
        gives_up = is_impatient(size, gap, is_in_doubt, len(problem.a), blocks, self.max_nodes)
        if problem.has_routes:
            gives_up &= ~self.utility(problem, state).is_sum | is_done_with_sum(
                size, gap / self.tolerance, len(problem.a), blocks, self.max_nodes
            )
        return gives_up | (size >= capacity)

    def utility(self, problem: Scaled, state: Progress) -> Utility:
        assert problem.utility is not None
        goal = problem.utility._replace(demands=problem.utility.demands * state.reach)
        return select_tree(state.is_seeking, problem.utility.closeness(), goal)

    def goal_level(self, problem: Scaled, state: Progress) -> Array:
        """The best allocation's level under the goal itself."""
        assert problem.utility is not None
        owner, (p, q, rates, _, relay) = state.best[:2]
        return problem.utility.level(rates, total_power(assign(problem, owner, relay), problem.utility, p, q))

    def moved_on(self, problem: Scaled, state: Progress, bound: Array, is_over: Array) -> Progress:
        """`state` in the second search if the first has done its part, and done if nothing is left to do."""
        closeness = state.best.powers.level
        is_refuted = (bound < 1) & (closeness < 1 - LEEWAY[bound.dtype.name] / 2)
        moves_on = state.is_seeking & ((closeness >= 1) | (is_over & ~is_refuted))
        powers = state.best.powers._replace(
            level=self.goal_level(problem, state) * (1 - _MARKDOWN * self.tolerance)
        )
        second = state._replace(
            tree=state.goal_tree,
            best=state.best._replace(powers=powers, prices=jax.tree.map(jnp.zeros_like, state.best.prices)),
            is_seeking=jnp.array(False),
            is_priced=jnp.array(False),
            reach=jnp.clip(closeness, 0, 1),
            counting_helps=jnp.array(True),
            done=state.goal_tree.bound == 0,
        )
        return select_tree(moves_on, second, state._replace(done=is_over))

    def outcome(
        self, protocol: Protocol, problem: Scaled, state: Progress, bound: Array, iterations: Array
    ) -> GoalOutcome:
        (owner, (p, q, *_), *_), level = state.best, self.goal_level(problem, state)
        slopes = slopes_of(protocol, problem, self.utility(problem, state), state.best, level)
        converged = proves(level, bound, self.tolerance)
        return GoalOutcome(
            owner,
            p,
            q,
            converged,
            state.is_seeking,
            iterations,
            state.history,
            bound,
            slopes,
            state.price_steps,
            state.best.powers.relay,
        )

    def finish(self, protocol: Protocol, problem: Scaled, state: Progress) -> GoalOutcome:
        return self.outcome(
            protocol, problem, state, state.tree.bound, jnp.minimum(state.nodes, self.max_nodes)
        )


@dataclasses.dataclass(frozen=True)
class GoalPowers(GoalSearch, PowerMethod):
    """Over powers alone, for the owners that come with the problem."""

    def shared_size(self, sources: int, subcarriers: int) -> int | None:
        return round_up_size(subcarriers)

    def lane_values(self, sources: int, subcarriers: int) -> int:
        return max(subcarriers, 4 * sources * sources)

    def is_uneven(self, sources: int) -> bool:
        return False


def _packed(prices: Prices) -> Array:
    return jnp.append(as_vector(prices), prices.level)


def _unpacked(packed: Array, sources: int) -> Prices:
    return from_vector(packed[:-1], packed[-1], sources)


def _within_budget(
    protocol: Protocol, problem: Scaled, utility: Utility, relay_range: RelayRange
) -> RelayRange:
    """The range capped at the relay's whole budget, where that is worth the dearer passes that it causes.

    At low SNR the relay-on peak lies far beyond the budget, and the cap tightens the bound a great deal.
    """
    budget = problem.budget
    snr = protocol.snr(problem.a * budget, problem.b * budget, problem.c[..., None, :] * budget).max(-1)
    snr = snr.reshape(-1, len(problem.a)).max(0)
    is_faint = (utility.is_needy & (snr < _FAINT_SNR)).any() | ((snr * utility.weights).max() < _FAINT_SNR)
    return relay_range.within_budget((relay_range.low > 0) | is_faint, budget)
