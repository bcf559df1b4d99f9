"""One node of the tree: its bound, where to split it, and the best allocation that its prices suggest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Market, RelayRange, fixed_market, open_market
from marc_jax.bound.counting import certify, counting_pays
from marc_jax.bound.tree import Split
from marc_jax.model.owners import assign
from marc_jax.model.protocols import Protocol
from marc_jax.model.rates import ownership
from marc_jax.model.scaling import Scaled
from marc_jax.runtime.kernel import in_any_lane
from marc_jax.search.prices import Found, blank_result, search_prices
from marc_jax.search.recovery import Powers, recover_powers
from marc_jax.search.rounding import Suggestion, round_owners
from marc_jax.search.splitting import choose_split
from marc_jax.search.terms import negotiate

_FIRST_WARMTH = 0.1


class Node(NamedTuple):
    """What to solve. It is closed once its bound is at most `cutoff`, a little above the `best` objective."""

    allowed: Array
    relay_range: RelayRange | None
    prices: Array
    number: Array
    retries: Array
    best: Array
    cutoff: Array


class Verdict(NamedTuple):
    bound: Array
    prices: Array
    split: Split
    can_split: Array
    owner: Array


def solve_node(
    protocol: Protocol, problem: Scaled, node: Node, precision: Array
) -> tuple[Verdict, Powers, Array]:
    """The node's verdict, its allocation's powers, and the price steps taken.

    Powers from a search that was cut off have the objective -inf.
    """
    sources, subcarriers = problem.a.shape
    # A split or a rounding shifts the prices by about one subcarrier's part in N.
    restart = jnp.asarray(min(_FIRST_WARMTH, 0.5 / subcarriers), problem.a.dtype)
    # If the first retry failed too, the next ones take another path.
    restart /= jnp.where(node.retries < 2, 1, (1 + node.retries) ** 4)
    is_root = node.number == 0
    warmth = jnp.where(is_root, _FIRST_WARMTH, restart)
    if problem.owner is not None:
        links = assign(problem)
        market = fixed_market(links, node.relay_range)
        found = search_prices(protocol, market, node.prices, warmth, precision, node.cutoff)
        verdict = Verdict(found.bound, found.prices, *choose_split(protocol, market, found), links.owner)
        steps = found.steps
    else:
        market = open_market(problem, node.allowed, node.relay_range)

        # One search bounds the node, and a second prices its rounding. As one loop, they compile once.
        def search(turn: Array, last: tuple[Verdict, Found, Array]) -> tuple[Verdict, Found, Array]:
            verdict, _, steps = last
            first = turn == 0
            allowed = jnp.where(first, node.allowed, ownership(verdict.owner, sources))
            # A rounding that is better by less than the tolerance may still close the gap.
            cutoff = jnp.where(first, node.cutoff, jnp.where(verdict.bound > node.cutoff, node.best, jnp.inf))
            start = verdict.prices, jnp.where(first, warmth, restart)
            found = search_prices(protocol, market._replace(allowed=allowed), *start, precision, cutoff)
            judged = jax.lax.cond(first, lambda: _judge(protocol, market, found, node), lambda: verdict)
            return judged, found, steps + found.steps

        blank = blank_result(protocol, market, node.prices)
        no_split = Split(blank.steps, blank.steps, blank.bound)
        unsolved = Verdict(blank.bound, node.prices, no_split, is_root, node.allowed[0].astype(jnp.int32))
        verdict, found, steps = jax.lax.fori_loop(
            jnp.int32(0), jnp.int32(2), search, (unsolved, blank, blank.steps)
        )
        links = assign(problem, verdict.owner)

    powers = recover_powers(protocol, links, market, found)
    finished = (verdict.bound > node.cutoff) & (found.bound > node.best)
    return verdict, powers._replace(objective=jnp.where(finished, powers.objective, -jnp.inf)), steps


def _judge(protocol: Protocol, market: Market, found: Found, node: Node) -> Verdict:
    split, can_split = choose_split(protocol, market, found)
    bound, suggestion = found.bound, None
    if counting_pays(protocol, *market.a.shape):

        def count() -> tuple[Array, Array]:
            terms, owner = negotiate(market, found)
            return certify(protocol, market, terms), owner

        is_open = bound > node.cutoff
        skipped = bound, node.allowed[0].astype(jnp.int32)
        counted, owner = jax.lax.cond(in_any_lane(is_open), count, lambda: skipped)
        # Written so that a NaN is discarded.
        bound = jnp.where(is_open & (counted < bound), counted, bound)
        # Neither start of the rounding is always the better, so nodes take turns.
        suggestion = Suggestion(owner, can_split & (node.number % 2 == 1))
    return Verdict(bound, found.prices, split, can_split, round_owners(market, found, suggestion))
