"""One node of a goal's tree: its bound, where to split it, and the best allocation that it suggests."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, RelayRange, all_sources, owners_only
from marc_jax.bound.goal_bound import Prices, bound_by_counting_heads
from marc_jax.bound.routes import limited_routes, with_routes
from marc_jax.bound.satiety import held_to_needs
from marc_jax.bound.tree import Split
from marc_jax.model.owners import assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import over_subcarriers
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.claims import GoalClaims
from marc_jax.search.goals.market import Market, OneRoute
from marc_jax.search.goals.prices import Priced, blur_of, search_goal_prices
from marc_jax.search.goals.recovery import Powers
from marc_jax.search.goals.rounding import round_for_goal
from marc_jax.search.goals.routes.market import ManyRoutes
from marc_jax.search.goals.routes.rounding import round_routes
from marc_jax.search.goals.terms import search_goal_terms
from marc_jax.search.goals.worth import Model
from marc_jax.search.rounding import spread_evenly

#: The first temperature, over a subcarrier's mean worth: from a guess, and from an earlier search's prices.
_ROOT_WARMTH, _RESTART_WARMTH = 0.03, 0.003
#: Prices for all sources may be this many times as coarse as those for fixed owners.
_COARSENESS = 4
#: The first rounding aims at this share of the bound, and later ones between the best level and the bound.
#: None aims at more than the second share of a level that is enough.
_FIRST_AMBITION, _MOST_AMBITION = 0.985, 1.01
#: Each turn rounds. These count first: about the shares' counts, and then about those that counting gave.
_FIRST_COUNT, _LAST_COUNT = 1, 2
#: The root has this many turns, and this many while its gap is above the third. They gain more than nodes.
_ROOT_TURNS, _MOST_TURNS, _FAIR_GAP = 3, 8, 0.003
#: A gap wider than the first suggests that the model of worth promised what the powers could not keep. Turn
#: by turn, it then goes through this many degrees of caution.
_WIDE_GAP, _CAUTIONS = 0.03, 5
#: Powers with the routes left open are final if they are within this many precisions of their bound.
_FINAL_PRECISIONS = 4


class Allocation(NamedTuple):
    """`prices` are those of its owners' best powers."""

    owner: Array
    powers: Powers
    prices: Prices


class Node(NamedTuple):
    """What to solve, and how finely. It closes once its bound is at most `cutoff` of the best level and blur.

    `ceiling` is its parent's bound, and `counts` is None where counting is not compiled. An allocation whose
    level is `enough` ends the whole search.

    `allowed` is by source and block, and `routes` by route and subcarrier.
    """

    allowed: Array
    routes: Array
    relay_range: RelayRange
    prices: Prices
    ceiling: Array
    number: Array
    counts: Array | None
    precision: Array
    cutoff: Callable[[Array, Array], Array]
    enough: Array

    def market(self, protocol: Protocol, problem: Scaled, utility: Utility, routes: Array) -> Market:
        """The node's market among these `routes`, for the problem's owners if it has any."""
        bidders = unit_bidders(protocol, problem, self.allowed, routes, self.relay_range)
        # The price of a source that is held to its need is slow to find, so the root goes without.
        bidders = held_to_needs(protocol, bidders, utility, self.ceiling, self.number > 0)
        return (ManyRoutes if problem.has_routes else OneRoute)(protocol, bidders)


class Verdict(NamedTuple):
    """`plain_bound` is the bound without counting, and `blur` the share of it that is margin."""

    bound: Array
    plain_bound: Array
    blur: Array
    prices: Prices
    leverage: Array
    split: Split
    can_split: Array
    best: Allocation
    steps: Array

    @property
    def level(self) -> Array:
        return self.best.powers.level

    def is_wider_than(self, gap: float) -> Array:
        return self.level < (1 - gap) * self.bound

    def is_open(self, node: Node) -> Array:
        return (self.bound > node.cutoff(self.level, self.blur)) & (self.level < node.enough)


class _Turn(NamedTuple):
    verdict: Verdict
    claims: GoalClaims
    owner: Array
    number: Array


def unit_bidders(
    protocol: Protocol,
    problem: Scaled,
    allowed: Array | None = None,
    routes: Array | None = None,
    relay_range: RelayRange | None = None,
) -> Bidders:
    """The problem's bidders at weight 1, with the limits on their powers if there is a `relay_range`."""
    problem = problem._replace(weights=jnp.ones_like(problem.weights))
    if problem.has_routes:
        bidders = with_routes(protocol, problem, allowed, routes)
        return bidders if relay_range is None else limited_routes(protocol, bidders, relay_range)
    bidders = (
        all_sources(problem, allowed, None) if problem.owner is None else owners_only(assign(problem), None)
    )
    return bidders if relay_range is None else bidders.limited(protocol, relay_range)


def solve_goal_node(
    protocol: Protocol, problem: Scaled, utility: Utility, node: Node, best: Allocation
) -> Verdict:
    """`best` is the best allocation so far."""
    market, level = node.market(protocol, problem, utility, node.routes), best.powers.level
    ceiling = jnp.minimum(node.ceiling, bound_by_counting_heads(protocol, market.bidders, utility))
    cutoff = jnp.where(ceiling > 0, node.cutoff(level, jnp.zeros_like(level)), jnp.inf)
    warmth = jnp.where(node.number == 0, _ROOT_WARMTH, jnp.full_like(level, _RESTART_WARMTH))
    precision = node.precision * (_COARSENESS if problem.owner is None else 1)
    found = search_goal_prices(market, utility, node.prices, warmth, precision, cutoff, node.enough)

    unsplit = Split(jnp.int32(0), jnp.int32(0), level), jnp.zeros_like(level)
    bound, gauge, prices = jnp.minimum(found.bound, ceiling), found.gauge, found.standing.prices
    verdict = Verdict(
        bound, bound, blur_of(gauge), prices, gauge.leverage, unsplit[0], jnp.array(False), best, found.steps
    )
    if problem.owner is None:
        verdict = _seek_owners(protocol, problem, utility, node, market, found, verdict)
    else:
        verdict, routes, is_wanted = _after_search(problem, node, market, found, verdict)
        if market.has_choice is not None:
            verdict = _with_best_powers(protocol, problem, utility, node, routes, prices, is_wanted, verdict)
    gap = 1 - verdict.level / (verdict.bound + TINY)
    split, stake = jax.lax.cond(
        in_any_lane(verdict.is_open(node)),
        lambda: market.split(utility, found.standing, gap * gauge.leverage),
        lambda: unsplit,
    )
    return verdict._replace(split=split, can_split=stake > 0)


def _seek_owners(
    protocol: Protocol,
    problem: Scaled,
    utility: Utility,
    node: Node,
    market: Market,
    found: Priced,
    first: Verdict,
) -> Verdict:
    """The verdict after as many turns as its gap calls for."""
    is_root = node.number == 0

    def is_due(turn: _Turn) -> Array:
        later = 1 if node.counts is None else jnp.where(node.counts, jnp.int32(_FIRST_COUNT + 1), 1)
        at_root = jnp.where(turn.verdict.is_wider_than(_FAIR_GAP), jnp.int32(_MOST_TURNS), _ROOT_TURNS)
        return turn.verdict.is_open(node) & (turn.number < jnp.where(is_root, at_root, later))

    def count(turn: _Turn) -> tuple[Verdict, GoalClaims]:
        verdict, claims, _, number = turn
        if node.counts is None:
            return verdict, claims
        counts = is_due(turn) & (number >= _FIRST_COUNT) & (number <= _LAST_COUNT)
        cutoff = jnp.where(counts, node.cutoff(verdict.level, verdict.blur), jnp.inf)
        bound, share, steps = search_goal_terms(
            market,
            utility,
            claims,
            verdict.bound,
            cutoff,
            verdict.leverage,
            node.precision * _COARSENESS,
        )
        return verdict._replace(bound=bound, steps=verdict.steps + steps), claims._replace(share=share)

    def choose_owners(verdict: Verdict, claims: GoalClaims, number: Array, is_wanted: Array) -> Array:
        level, seed = verdict.level, node.number * _ROOT_TURNS + number
        between = level + (verdict.bound - level) * spread_evenly(seed.astype(level.dtype))
        ambition = jnp.where(seed == 0, _FIRST_AMBITION * verdict.bound, between)
        caution = (jnp.maximum(number - _FIRST_COUNT, 0) % _CAUTIONS).astype(level.dtype)
        caution = jnp.where(verdict.is_wider_than(_WIDE_GAP), caution, 0)
        model = Model(utility, claims, problem.budget, found.gauge.size, caution)
        owner = round_for_goal(
            model, node.allowed, seed, jnp.minimum(ambition, _MOST_AMBITION * node.enough), is_wanted
        )
        owner = over_subcarriers(owner, problem.block_size, verdict.best.owner.size)
        # If nothing has beaten the owners that the search began with, they at least get their best powers.
        is_last_resort = (number == _MOST_TURNS - 1) & (level <= first.level)
        return jnp.where(is_last_resort, verdict.best.owner, owner)

    def take_turn(turn: _Turn) -> _Turn:
        verdict, claims = count(turn)
        is_wanted = is_due(turn) & verdict.is_open(node)
        owner = choose_owners(verdict, claims, turn.number, is_wanted)
        is_wanted &= (owner != turn.owner).any()
        verdict = _with_best_powers(
            protocol,
            problem._replace(owner=owner),
            utility,
            node,
            node.routes,
            first.prices,
            is_wanted,
            verdict,
        )
        return _Turn(verdict, claims, owner, turn.number + 1)

    start = _Turn(first, market.claims(found.standing), first.best.owner * 0 - 1, jnp.int32(0))
    return jax.lax.while_loop(lambda turn: in_any_lane(is_due(turn)), take_turn, start).verdict


def _with_best_powers(
    protocol: Protocol,
    problem: Scaled,
    utility: Utility,
    node: Node,
    routes: Array,
    prices: Prices,
    is_wanted: Array,
    verdict: Verdict,
) -> Verdict:
    """`verdict` after a search for the owners' powers and, if routes tie, another with those fixed."""

    def search(carry: tuple[Array, Prices, Array, Verdict]) -> tuple[Array, Prices, Array, Verdict]:
        routes, prices, is_wanted, verdict = carry
        market = node.market(protocol, problem, utility, routes)
        is_wanted &= bound_by_counting_heads(protocol, market.bidders, utility) > 0
        cutoff = jnp.where(is_wanted, verdict.level, jnp.inf)
        priced = search_goal_prices(
            market, utility, prices, _RESTART_WARMTH, node.precision, cutoff, node.enough
        )
        verdict = verdict._replace(steps=verdict.steps + priced.steps)
        verdict, routes, is_wanted = _after_search(problem, node, market, priced, verdict)
        return routes, priced.standing.prices, is_wanted, verdict

    start = routes, prices, is_wanted, verdict
    if len(routes) <= 1:
        return search(start)[-1]
    # One loop for both searches compiles them once. The second leaves no choice, and so ends it.
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[2]), search, start)[-1]


def _after_search(
    problem: Scaled, node: Node, market: Market, priced: Priced, verdict: Verdict
) -> tuple[Verdict, Array, Array]:
    """`verdict` with the powers if they are better; routes to fix, and whether a search with those is due.

    Where routes tie, the prices are those of a shared subcarrier, and not the powers' own. Those must wait.
    """
    assert problem.owner is not None and priced.powers is not None
    found, level = Allocation(problem.owner, priced.powers, priced.following), priced.powers.level
    routes, is_due, is_better = node.routes, jnp.array(False), level > verdict.level
    if market.has_choice is not None:
        assert isinstance(market, ManyRoutes)
        close = (1 - _FINAL_PRECISIONS * node.precision - blur_of(priced.gauge)) * priced.bound
        is_tied = market.has_choice & (level < jnp.minimum(close, node.enough))
        is_due, is_better = is_tied & (priced.steps > 0) & (verdict.level < close), is_better & ~is_tied
        routes = round_routes(market, priced.standing, node.number, is_due)
    return verdict._replace(best=select_tree(is_better, found, verdict.best)), routes, is_due
