"""The bids of a problem with routes, for the searches under a goal."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.corners import Corner
from marc_jax.bound.goal_bound import weighted
from marc_jax.bound.routes import Bids, over_routes
from marc_jax.bound.tree import Split
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.protocols.mixture import OpenMixture
from marc_jax.model.rates import owned
from marc_jax.model.resource_blocks import block_sums, in_blocks, over_subcarriers
from marc_jax.model.utility import Utility, by_kind
from marc_jax.numerics.primitives import TINY, first_maximum, select_tree, stored
from marc_jax.search.forecast import Forecast
from marc_jax.search.goals.bundles import Bundle
from marc_jax.search.goals.claims import GoalClaims, claims_of, meeting_needs
from marc_jax.search.goals.market import Draft, Market, Standing
from marc_jax.search.goals.recovery import payments_after_step
from marc_jax.search.goals.routes import nesting
from marc_jax.search.goals.routes.choice import keeps_silence, relay_of, route_shares
from marc_jax.search.goals.routes.nesting import Nested, offer_of
from marc_jax.search.goals.routes.options import at_options, bundled, open_routes, stacked, total
from marc_jax.search.goals.routes.splitting import route_split
from marc_jax.search.goals.splitting import goal_split
from marc_jax.search.goals.system import Use
from marc_jax.search.offers import Offer, as_offer, make_offers, plan_probes
from marc_jax.search.shares import share_subcarriers


class ManyRoutes(Market):
    """Offers leave out the least relay power that branching has left, which is paid whatever is chosen.

    A `Standing` has one offer, the stack of options, and their shares of the whole subcarrier.
    """

    def __init__(self, protocol: Protocol, bidders: Bidders) -> None:
        super().__init__(protocol, bidders)
        self.probes = over_routes(plan_probes, protocol, bidders)
        self.is_open, self.keeps_silence = open_routes(bidders), keeps_silence(protocol, bidders)
        self.options = 1 + bidders.relays * sum(member.uses_relay for member in protocol.members)

    @property
    def has_choice(self) -> Array | None:
        return self.is_open.sum(0, dtype=jnp.int32).max() > 1 if len(self.is_open) > 1 else None

    @property
    def open_protocol(self) -> Protocol:
        assert self.bidders.routes is not None
        if len(self.protocol.members) == 1:
            return self.protocol
        return OpenMixture(
            self.protocol.members, tuple(route.is_open.any(0) for route in self.bidders.routes)
        )

    def links(self, relay: Array | None) -> Assigned:
        assert self.bidders.fixed is not None and self.bidders.routes is not None and relay is not None
        first = self.bidders.routes[0]
        return self.bidders.fixed.through(first.b[:, 0], first.c, relay)

    def routing(self, shares: Array) -> Array:
        """Each route's part of the options' `shares`."""
        return route_shares(shares, self.keeps_silence, self.is_open)

    def blank(self, zero: Array) -> tuple[tuple[Offer, ...], tuple[Array, ...]]:
        rows, allowed = self.bidders.a.shape, self.bidders.allowed
        shapes = [
            (self.options, *rows),
            (1, *rows),
            *([] if allowed is None else [allowed.shape, allowed[:1].shape]),
        ]
        shares = tuple(jnp.broadcast_to(zero, shape) for shape in shapes)
        return (Offer(*[shares[0]] * len(Offer._fields)),), shares

    def share(self, bidders: Bidders, modes: Bids, charged: Array, memory: Any, temperature: Array) -> Nested:
        by_protocol = over_routes(_offers, self.protocol, bidders, charged, modes, self.probes)
        owed = nesting.owed_to_relays(bidders, charged)
        return nesting.nest(bidders, *stacked(by_protocol, self.is_open), owed, memory, temperature)

    def use(self, bidders: Bidders, sharing: Nested) -> Use:
        return nesting.nested_use(bidders, sharing)

    def forecast(self, sharing: Nested, seen: Array) -> Forecast:
        return nesting.nested_forecast(self.bidders, sharing, seen)

    def wall_excess(self, sharing: Nested, rises: Any, charged: Array, boldness: Array) -> Array:
        return nesting.nested_wall_excess(self.bidders, sharing, rises, charged, boldness)

    def draft(self, sharing: Nested, shares: Any, seen: Array, charged: Array, least: Array) -> Draft:
        """Each subcarrier takes its likeliest route."""
        spread, relays = self.bidders.spread, self.bidders.relays
        (by_node, by_relay), (source_price, relay_price) = by_kind(seen, relays), by_kind(charged, relays)
        by_weight, by_source = jnp.split(by_node, 2)
        steps = (
            spread(by_source - by_weight),
            at_options(by_relay, self.options)[:, None, None] - spread(by_weight),
        )
        x, y, promised = payments_after_step(
            sharing.offers[0], shares[0], sharing.inner.roots[0], *steps, least
        )
        route = first_maximum(self.routing(shares[0])[:, 0])
        links = self.links(relay_of(route, self.options, relays))
        q = owned(y[:, 0], route + 1) / links.spread_relays(relay_price)
        q = q if self.bidders.relay_range is None else q + self.bidders.relay_range.low
        return Draft(links, stored(total(x) * spread(1 / source_price))[0], stored(q), total(promised))

    def standing(self, utility: Utility, last: Standing, memory: Any) -> Standing:
        if self.bidders.fixed is not None:
            return last._replace(shares=last.shares[:1])
        shares, roots = (parts[0] * self._by_subcarrier(parts[2]) for parts in (last.shares, memory))
        offers, shares = _apart(last.offers[0], shares)
        return last._replace(
            shares=(jnp.stack(meeting_needs(utility, last.prices, offers, shares, tuple(roots))[:-1]),)
        )

    def claims(self, standing: Standing) -> GoalClaims:
        """A block's offer has all its subcarriers' payments, to whichever relay."""
        _, offer, share = claims_of(standing.prices, *_apart(standing.offers[0], standing.shares[0]))
        offer = jax.tree.map(lambda part: block_sums(part, self.bidders.block_size), offer)
        return GoalClaims(standing.prices, offer, self._by_block(share))

    def split(self, utility: Utility, standing: Standing, open_worth: Array) -> tuple[Split, Array]:
        prices, (options,), (shares,) = standing
        bidders, size = self.bidders, self.bidders.block_size
        claim = self._by_block(total(shares))
        held = (
            jnp.ones_like(bidders.a)
            if bidders.allowed is None
            else self._by_subcarrier(claim / (total(claim) + TINY))
        )
        at_weights = weighted(bidders, prices.weights(utility))
        inner = route_split(
            self.protocol, at_weights, prices.charged(utility), options, shares, self.routing(shares), held
        )
        if bidders.allowed is None:
            return inner
        # For the owners' split, a block is one subcarrier with one offer.
        offer = jax.tree.map(lambda part: block_sums(total(shares * part), size) / (claim + TINY), options)
        offer = offer._replace(value=block_sums(options.value.max(0).clip(0), size))
        idle = offer_of(jnp.zeros_like(claim[:1]))
        blocks = bidders._replace(c=idle.value[0], relay_range=None)
        outer = goal_split(
            self.protocol,
            blocks,
            utility,
            prices,
            (offer, idle),
            (claim, (1 - total(claim)).clip(0)[None]),
            open_worth,
        )
        return select_tree(inner[1] > outer[1], inner, outer)

    def side_offers(self, modes: Bids, memory: Array, temperature: Array) -> tuple[Bundle, None]:
        sources, size = len(self.bidders.a), self.bidders.block_size

        def sides_as_rows(part: Array) -> Array:
            return part.swapaxes(0, 1).reshape(-1, 2 * sources, part.shape[-1])

        offers = (tuple(jax.tree.map(sides_as_rows, as_offer(mode)) for mode in own) for own in modes)
        options, is_open = stacked(offers, self.is_open)
        # The silent option includes staying idle, and a relay-on mode that is absent repeats it.
        is_open &= (options.y > 0) | (jnp.arange(self.options) == 0)[:, None, None]
        never = offer_of(jnp.full_like(options.value[:1], -1 / TINY**0.25))
        sharing = share_subcarriers(
            self.bidders._replace(allowed=is_open), (options, never), None, temperature / size
        )
        bundle, _ = bundled(sharing, temperature / size, self.bidders.relays, size)
        pulls = bundle.pulls
        bundle = jax.tree.map(
            lambda part: part.reshape(*part.shape[:-2], 2, sources, -1), bundle._replace(pulls=None)
        )
        return bundle._replace(pulls=None if pulls is None else pulls.reshape(*bundle.y.shape, size)), None

    def _by_subcarrier(self, per_block: Array) -> Array:
        return over_subcarriers(per_block, self.bidders.block_size, self.bidders.c.size)

    def _by_block(self, claim: Array) -> Array:
        """A source claims a block as much as any of its subcarriers."""
        return in_blocks(claim, self.bidders.block_size).max(-1)


def _offers(
    member: Protocol, bidders: Bidders, charged: Array, modes: tuple[Mode, ...], probes: tuple[Corner, ...]
) -> tuple[Offer, ...]:
    probes = tuple(probe._replace(rate=probe.rate * bidders.w) for probe in probes)
    *offers, idle = make_offers(bidders, modes, probes, charged)
    return tuple(o._replace(value=o.value + idle.y, y=o.y - idle.y) for o in offers)


def _apart(options: Offer, shares: Array) -> tuple[tuple[Offer, ...], tuple[Array, ...]]:
    """The options and their shares one by one, and last an idle one."""
    idle = offer_of(jnp.zeros_like(shares[0, :1]))
    return (*(Offer(*parts) for parts in zip(*options, strict=True)), idle), (*shares, idle.value)
