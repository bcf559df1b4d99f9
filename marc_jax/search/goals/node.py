"""One node of a goal's tree: its bound, where to split it, and the best allocation that it suggests."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, RelayRange, all_sources, highest_bid, owners_only
from marc_jax.bound.goal_bound import Prices, bound_by_counting_heads, weighted
from marc_jax.bound.satiety import held_to_needs
from marc_jax.bound.tree import Split
from marc_jax.model.owners import assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY, select_tree, sum_of
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.goals.claims import GoalClaims, claims_of
from marc_jax.search.goals.prices import Priced, blur_of, search_goal_prices
from marc_jax.search.goals.recovery import Powers
from marc_jax.search.goals.rounding import round_for_goal
from marc_jax.search.goals.system import earning
from marc_jax.search.goals.terms import search_goal_terms
from marc_jax.search.goals.worth import Model
from marc_jax.search.rounding import spread_evenly
from marc_jax.search.splitting import choose_split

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
#: A split on relay power lies no further up its range than this, so that both parts are smaller.
_HIGHEST_SPLIT = 0.8


class Allocation(NamedTuple):
    """`prices` are those of its owners' best powers."""

    owner: Array
    powers: Powers
    prices: Prices


class Node(NamedTuple):
    """What to solve, and how finely. It closes once its bound is at most `cutoff` of the best level and blur.

    `ceiling` is its parent's bound, and `counts` is None where counting is not compiled. An allocation whose
    level is `enough` ends the whole search.
    """

    allowed: Array
    relay_range: RelayRange
    prices: Prices
    ceiling: Array
    number: Array
    counts: Array | None
    precision: Array
    cutoff: Callable[[Array, Array], Array]
    enough: Array

    def held(self, protocol: Protocol, bidders: Bidders, utility: Utility) -> Bidders:
        """The price of a source that is held to its need is slow to find, so the root goes without."""
        return held_to_needs(protocol, bidders, utility, self.ceiling, self.number > 0)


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
    protocol: Protocol, problem: Scaled, allowed: Array | None, relay_range: RelayRange | None
) -> Bidders:
    """The problem's bidders at weight 1, with the limits on their powers if there is a `relay_range`."""
    problem = problem._replace(weights=jnp.ones_like(problem.weights))
    bidders = (
        all_sources(problem, allowed, None) if problem.owner is None else owners_only(assign(problem), None)
    )
    return bidders if relay_range is None else bidders.limited(protocol, relay_range)


def solve_goal_node(
    protocol: Protocol, problem: Scaled, utility: Utility, node: Node, best: Allocation
) -> Verdict:
    """`best` is the best allocation so far."""
    bidders, level = unit_bidders(protocol, problem, node.allowed, node.relay_range), best.powers.level
    ceiling = jnp.minimum(node.ceiling, bound_by_counting_heads(protocol, bidders, utility))
    bidders = node.held(protocol, bidders, utility)
    cutoff = jnp.where(ceiling > 0, node.cutoff(level, jnp.zeros_like(level)), jnp.inf)
    warmth = jnp.where(node.number == 0, _ROOT_WARMTH, jnp.full_like(level, _RESTART_WARMTH))
    precision = node.precision * (_COARSENESS if problem.owner is None else 1)
    found = search_goal_prices(
        protocol, bidders, utility, node.prices, warmth, precision, cutoff, node.enough
    )

    unsplit = Split(jnp.int32(0), jnp.int32(0), level), jnp.array(False)
    bound, gauge = jnp.minimum(found.bound, ceiling), found.gauge
    verdict = Verdict(bound, bound, blur_of(gauge), found.prices, gauge.leverage, *unsplit, best, found.steps)
    if problem.owner is None:
        verdict = _seek_owners(protocol, problem, utility, node, bidders, found, verdict)
    else:
        verdict = verdict._replace(best=_better(problem.owner, found, best))
    gap = 1 - verdict.level / (verdict.bound + TINY)
    split, can_split = jax.lax.cond(
        in_any_lane(verdict.is_open(node)),
        lambda: _split(protocol, bidders, utility, found, gap),
        lambda: unsplit,
    )
    return verdict._replace(split=split, can_split=can_split)


def _seek_owners(
    protocol: Protocol,
    problem: Scaled,
    utility: Utility,
    node: Node,
    bidders: Bidders,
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
            protocol,
            bidders,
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
        model = Model(utility, claims, bidders.budget, found.gauge.size, caution)
        owner = round_for_goal(
            model, node.allowed, seed, jnp.minimum(ambition, _MOST_AMBITION * node.enough), is_wanted
        )
        # If nothing has beaten the owners that the search began with, they at least get their best powers.
        is_last_resort = (number == _MOST_TURNS - 1) & (level <= first.level)
        return jnp.where(is_last_resort, verdict.best.owner, owner)

    def take_turn(turn: _Turn) -> _Turn:
        verdict, claims = count(turn)
        is_wanted = is_due(turn) & verdict.is_open(node)
        owner = choose_owners(verdict, claims, turn.number, is_wanted)
        owners = unit_bidders(protocol, problem._replace(owner=owner), None, node.relay_range)
        owners = node.held(protocol, owners, utility)
        is_wanted &= (owner != turn.owner).any() & (bound_by_counting_heads(protocol, owners, utility) > 0)
        cutoff = jnp.where(is_wanted, verdict.level, jnp.inf)
        priced = search_goal_prices(
            protocol, owners, utility, found.prices, _RESTART_WARMTH, node.precision, cutoff, node.enough
        )
        verdict = verdict._replace(
            best=_better(owner, priced, verdict.best), steps=verdict.steps + priced.steps
        )
        return _Turn(verdict, claims, owner, turn.number + 1)

    start = _Turn(
        first, claims_of(found.prices, found.offers, found.shares), first.best.owner * 0 - 1, jnp.int32(0)
    )
    return jax.lax.while_loop(lambda turn: in_any_lane(is_due(turn)), take_turn, start).verdict


def _better(owner: Array, priced: Priced, best: Allocation) -> Allocation:
    assert priced.powers is not None
    found = Allocation(owner, priced.powers, priced.following)
    return select_tree(priced.powers.level > best.powers.level, found, best)


def _split(
    protocol: Protocol, bidders: Bidders, utility: Utility, found: Priced, gap: Array
) -> tuple[Split, Array]:
    charged, bids = found.prices.charged(utility), list(zip(found.shares[:-1], found.offers, strict=False))
    spent = bidders.spread(bidders.collect(sum_of(s * o.x for s, o in bids)) / charged[:-1] + TINY)
    # However little a needy source needs, it takes a whole subcarrier's rent from the others.
    earned = sum_of((s + TINY) * earning(o) for s, o in bids) + TINY
    earned = earned if bidders.allowed is None else jnp.where(bidders.allowed, earned, 0)
    reliance = earned * bidders.spread(jnp.where(utility.is_needy, 1 / (bidders.collect(earned) + TINY), 0))
    rent = highest_bid(bidders, (o.value for _, o in bids)).clip(0)
    # If it relies on that one subcarrier, then sharing it may cause the whole gap, whatever the prices say.
    rent = jnp.maximum(rent, reliance * gap * found.gauge.leverage)
    bidders = weighted(bidders, found.prices.weights(utility))
    split, can_split = choose_split(
        protocol, bidders, charged, found.offers, found.shares, spent, reliance * rent
    )
    if bidders.relay_range is None:
        return split, can_split
    # A small need is met by a sliver of a large relay power. Where the rate is the product of the two powers,
    # it really takes the geometric mean of that power and the subcarrier's mean.
    low, high = (end[split.subcarrier] for end in bidders.relay_range)
    above = [
        (s[:, split.subcarrier], (o.y[:, split.subcarrier] / charged[-1] - low).clip(0)) for s, o in bids
    ]
    between = low + jnp.sqrt(sum_of(s * q * q for s, q in above).sum())
    threshold = jnp.where(
        between > low, jnp.minimum(between, low + _HIGHEST_SPLIT * (high - low)), split.threshold
    )
    return split._replace(threshold=threshold), can_split
