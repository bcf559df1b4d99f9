"""One node of the tree: its bound, where to split it, and the best allocation that its prices suggest."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders, RelayRange, all_sources, owners_only
from marc_jax.bound.counting import counting_bound
from marc_jax.bound.lagrangian import tighter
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
from marc_jax.search.terms import choose_terms, counting_pays

#: The root's first temperature, over the mean payment for a subcarrier: smooth enough for a rough guess.
_ROOT_TEMPERATURE = 0.1
#: A split or a rounding shifts the prices by about one subcarrier's part in N. A search that starts from an
#: earlier one's prices therefore starts at this relative temperature, over N.
_RESTART_TEMPERATURE = 0.5
#: The first retry carries on where the search stopped. From this one on, retry r takes another path: it
#: starts colder by 1 + r to this power.
_FIRST_COLD_RETRY, _RETRY_COOLING_POWER = 2, 4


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
    temperatures = _first_temperatures(node, problem.c.size)
    if problem.owner is not None:
        links = assign(problem)
        bidders = owners_only(links, node.relay_range)
        found = search_prices(protocol, bidders, node.prices, temperatures[0], precision, node.cutoff)
        verdict = Verdict(found.bound, found.prices, *choose_split(protocol, bidders, found), links.owner)
        steps = found.steps
    else:
        bidders = all_sources(problem, node.allowed, node.relay_range)
        verdict, found, steps = _bound_then_price_owners(protocol, bidders, node, temperatures, precision)
        links = assign(problem, verdict.owner)

    powers = recover_powers(protocol, links, bidders, found)
    finished = (verdict.bound > node.cutoff) & (found.bound > node.best)
    return verdict, powers._replace(objective=jnp.where(finished, powers.objective, -jnp.inf)), steps


def _first_temperatures(node: Node, subcarriers: int) -> tuple[Array, Array]:
    """The relative temperatures that start the node's own search, and the one for its rounded owners."""
    restart = jnp.asarray(min(_ROOT_TEMPERATURE, _RESTART_TEMPERATURE / subcarriers), node.prices.dtype)
    restart /= jnp.where(node.retries < _FIRST_COLD_RETRY, 1, (1 + node.retries) ** _RETRY_COOLING_POWER)
    return jnp.where(node.number == 0, _ROOT_TEMPERATURE, restart), restart


def _bound_then_price_owners(
    protocol: Protocol, bidders: Bidders, node: Node, temperatures: tuple[Array, Array], precision: Array
) -> tuple[Verdict, Found, Array]:
    """One search bounds the node, and a second prices its rounding. As one loop, they compile once."""

    def search(turn: Array, last: tuple[Verdict, Found, Array]) -> tuple[Verdict, Found, Array]:
        verdict, _, steps = last
        first = turn == 0
        allowed = jnp.where(first, node.allowed, ownership(verdict.owner, len(node.allowed)))
        # A rounding that is better by less than the tolerance may still close the gap.
        cutoff = jnp.where(first, node.cutoff, jnp.where(verdict.bound > node.cutoff, node.best, jnp.inf))
        start = verdict.prices, jnp.where(first, *temperatures)
        found = search_prices(protocol, bidders._replace(allowed=allowed), *start, precision, cutoff)
        judged = jax.lax.cond(first, lambda: _judge(protocol, bidders, found, node), lambda: verdict)
        return judged, found, steps + found.steps

    blank = blank_result(protocol, bidders, node.prices)
    no_split = Split(blank.steps, blank.steps, blank.bound)
    unsolved = Verdict(
        blank.bound, node.prices, no_split, node.number == 0, node.allowed[0].astype(jnp.int32)
    )
    return jax.lax.fori_loop(jnp.int32(0), jnp.int32(2), search, (unsolved, blank, blank.steps))


def _judge(protocol: Protocol, bidders: Bidders, found: Found, node: Node) -> Verdict:
    """From the node's prices to its split, the lower of its two bounds, and its owners."""
    split, can_split = choose_split(protocol, bidders, found)
    bound, suggestion = found.bound, None
    if counting_pays(protocol, *bidders.a.shape):

        def count() -> tuple[Array, Array]:
            terms, owner = choose_terms(bidders, found)
            return counting_bound(protocol, bidders, terms), owner

        is_open = bound > node.cutoff
        skipped = bound, node.allowed[0].astype(jnp.int32)
        counted, owner = jax.lax.cond(in_any_lane(is_open), count, lambda: skipped)
        bound = jnp.where(is_open, tighter(bound, counted), bound)
        # Neither start of the rounding is always the better, so nodes take turns.
        suggestion = Suggestion(owner, can_split & (node.number % 2 == 1))
    return Verdict(bound, found.prices, split, can_split, round_owners(bidders, found, suggestion))
