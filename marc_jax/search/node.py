"""One node of the tree: its bound, where to split it, and the best allocation that its prices suggest."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, RelayRange, all_sources, owners_only
from marc_jax.bound.tree import Split
from marc_jax.model.owners import Assigned, assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.claims import Claims, claims_of
from marc_jax.search.effort import Effort
from marc_jax.search.exchanges import exchange_at_equal_powers
from marc_jax.search.prices import Found, search_prices
from marc_jax.search.recovery import Powers, recover_powers
from marc_jax.search.rounding import round_owners
from marc_jax.search.splitting import choose_split
from marc_jax.search.terms import Counted, search_terms

#: Temperatures are over the mean payment for a subcarrier. The root's is smooth enough for a rough guess...
_ROOT_TEMPERATURE = 0.1
#: ...or this much over a source's share of the subcarriers if that is less, since many bids smooth D too.
_SMOOTHING = 2.5
#: A split or a rounding shifts a price by about one subcarrier's part in its source's share. A search that
#: starts from an earlier one's prices starts at this much of that.
_RESTART = 1 / 16
#: Where counting follows, both it and the price search before it may be this many times as coarse.
_COARSENESS = 4
#: The owners' powers include a last step that is not evaluated. At the root it may promise this many times
#: the precision: they mostly gain that, and where they do not, the gap stays open for a further node.
_UNCHECKED_GAIN = 8
#: Counting aims at this share of the tolerance. Its last steps are cheap beside the nodes that they save.
_AIM = 0.7
#: Owners from equal powers seldom win, so they are tried only where more than this many tolerances are open.
_WIDE_GAP = 2
#: A node's turns: it rounds, counts and rounds again, and at the root tries owners from equal powers.
_ROUND, _COUNT, _EQUALISE = range(3)


class Allocation(NamedTuple):
    owner: Array
    powers: Powers


class Node(NamedTuple):
    """What to solve, and how finely. It closes once its bound is at most `cutoff` of the best objective.

    A hurried node gets a few price steps and nothing more, so its verdict counts only if they close it.
    """

    allowed: Array
    relay_range: RelayRange
    prices: Array
    number: Array
    counting_helps: Array
    precision: Array
    cutoff: Callable[[Array], Array]
    is_hurried: Array | None

    def is_open(self, verdict: "Verdict", tolerances: float = 1) -> Array:
        objective = verdict.best.powers.objective
        cutoff = self.cutoff(objective)
        is_open = verdict.bound > cutoff + (tolerances - 1) * (cutoff - objective)
        return is_open if self.is_hurried is None else is_open & ~self.is_hurried


class Verdict(NamedTuple):
    """`plain_bound` is the bound without counting."""

    bound: Array
    plain_bound: Array
    prices: Array
    split: Split
    can_split: Array
    best: Allocation
    steps: Array


def solve_node(protocol: Protocol, problem: Scaled, node: Node, effort: Effort, best: Allocation) -> Verdict:
    """`best` is the best allocation so far."""
    cutoff = node.cutoff(best.powers.objective)
    first, later = _temperature(problem, _SMOOTHING), _temperature(problem, _RESTART)
    links = None if problem.owner is None else assign(problem)
    bidders = all_sources(problem, node.allowed, None) if links is None else owners_only(links, None)
    bidders = bidders.limited(protocol, node.relay_range)
    precision = jnp.maximum(node.precision * (_COARSENESS if effort.counts else 1), effort.useful_precision)
    temperature = jnp.where(node.number == 0, first, later)
    found = search_prices(
        protocol, bidders, node.prices, temperature, precision, cutoff, is_hurried=node.is_hurried
    )

    unsplit = Split(jnp.int32(0), jnp.int32(0), found.prices[0]), jnp.zeros_like(found.bound)
    verdict = Verdict(found.bound, found.bound, found.prices, unsplit[0], jnp.array(False), best, found.steps)
    if links is None:
        verdict = _seek_owners(
            protocol, problem, node, effort, bidders, claims_of(found, problem.budget), verdict
        )
    else:
        verdict = verdict._replace(best=_keep_better(protocol, links, found, node.precision, cutoff, best))
    split, stake = jax.lax.cond(
        in_any_lane(node.is_open(verdict)),
        lambda: choose_split(protocol, bidders, found.prices, found.offers, found.shares, bidders.budget),
        lambda: unsplit,
    )
    return verdict._replace(split=split, can_split=stake > 0)


def _seek_owners(
    protocol: Protocol,
    problem: Scaled,
    node: Node,
    effort: Effort,
    bidders: Bidders,
    claims: Claims,
    verdict: Verdict,
) -> Verdict:
    """`verdict` after rounding `claims`, and after the further turns that its gap calls for."""
    is_root = node.number == 0

    def rounded(share: Array, has_counted: Array | bool) -> Array:
        longest = effort.longest_chain(node.number, has_counted)
        return round_owners(bidders, claims._replace(share=share), node.number, longest)

    def allocate(verdict: Verdict, owner: Array, is_wanted: Array) -> Verdict:
        links = assign(problem, owner)
        owners = owners_only(links, None).limited(protocol, node.relay_range)
        # A rounding that is better by less than the tolerance may still close the gap.
        cutoff = jnp.where(is_wanted, verdict.best.powers.objective, jnp.inf)
        unchecked = jnp.where(is_root, _UNCHECKED_GAIN, jnp.ones_like(cutoff))
        temperature = _temperature(problem, _RESTART)
        priced = search_prices(
            protocol, owners, claims.prices, temperature, node.precision, cutoff, unchecked
        )
        best = _keep_better(protocol, links, priced, node.precision, cutoff, verdict.best)
        return verdict._replace(best=best, steps=verdict.steps + jnp.where(is_wanted, priced.steps, 0))

    if not effort.counts:
        return allocate(verdict, rounded(claims.share, False), node.is_open(verdict))

    def take_turn(carry: tuple[Array, Verdict, Array]) -> tuple[Array, Verdict, Array]:
        """One loop for all turns compiles the search for the owners' powers once."""
        turn, verdict, is_wanted = carry
        objective = verdict.best.powers.objective

        def count() -> Counted:
            cutoff = jnp.where(is_wanted, objective + _AIM * (node.cutoff(objective) - objective), jnp.inf)
            goal = _COARSENESS * node.precision * objective
            return search_terms(
                protocol, bidders, claims, verdict.bound, cutoff, verdict.bound - objective, goal
            )

        counted = jax.lax.cond(
            turn == _COUNT, count, lambda: Counted(verdict.bound, claims.share, 0 * verdict.steps)
        )
        verdict = verdict._replace(bound=counted.bound, steps=verdict.steps + counted.steps)
        # Below the root there is an allocation to aim at already, and rounding can wait for the counting.
        is_wanted &= node.is_open(verdict) & ((turn != _ROUND) | is_root | ~node.counting_helps)

        def improved() -> Verdict:
            owner = jax.lax.cond(
                turn == _EQUALISE,
                lambda: exchange_at_equal_powers(protocol, problem, verdict.best.owner, is_wanted),
                lambda: rounded(counted.share, turn == _COUNT),
            )
            return allocate(verdict, owner, is_wanted)

        after = jax.lax.cond(in_any_lane(is_wanted), improved, lambda: verdict)
        counts, equalises = (
            node.is_open(after) & node.counting_helps,
            node.is_open(after, _WIDE_GAP) & is_root,
        )
        return turn + 1, after, jnp.where(turn == _ROUND, counts, equalises & (turn == _COUNT))

    start = jnp.int32(_ROUND), verdict, node.is_open(verdict)
    return jax.lax.while_loop(lambda carry: in_any_lane(carry[2]), take_turn, start)[1]


def _temperature(problem: Scaled, part: float) -> Array:
    return jnp.minimum(
        _ROOT_TEMPERATURE, part * len(problem.a) / jnp.asarray(problem.budget, problem.a.dtype)
    )


def _keep_better(
    protocol: Protocol, links: Assigned, found: Found, precision: Array, cutoff: Array, best: Allocation
) -> Allocation:
    """A search that was cut off has no prices to go with its powers, so those are not taken."""
    powers = recover_powers(protocol, links, found, precision)
    is_better = (found.bound > cutoff) & (powers.objective > best.powers.objective)
    return select_tree(is_better, Allocation(links.owner, powers), best)
