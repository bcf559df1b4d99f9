"""What the searches under a goal ask of the bids, and the answers where each subcarrier has one route.

`routes/market.py` has the answers for several routes, and for blocks.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.goal_bound import Prices
from marc_jax.bound.routes import Bids
from marc_jax.bound.tree import Split
from marc_jax.model.owners import Assigned
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import stored, sum_of
from marc_jax.search.forecast import Forecast, forecast_of_falls
from marc_jax.search.goals.bundles import Bundle
from marc_jax.search.goals.claims import GoalClaims, claims_of, meeting_needs
from marc_jax.search.goals.recovery import payments_after_step
from marc_jax.search.goals.splitting import goal_split
from marc_jax.search.goals.system import Use, earning, measure_use
from marc_jax.search.offers import Offer, make_offers, plan_probes
from marc_jax.search.shares import Sharing, share_subcarriers
from marc_jax.search.sides import Choice, mix_modes
from marc_jax.search.walls import wall_excess


class Standing(NamedTuple):
    """Where a price search ended: its prices, and the offers there with their shares."""

    prices: Prices
    offers: tuple[Offer, ...]
    shares: tuple[Array, ...]


class Draft(NamedTuple):
    """Powers that may miss the budgets, their links, and what the shares promised on each subcarrier."""

    links: Assigned
    p: Array
    q: Array
    promised: Array


class Market(abc.ABC):
    """`bidders` have weights of 1. Methods that take bidders too get the same, at a trial's weights."""

    def __init__(self, protocol: Protocol, bidders: Bidders) -> None:
        self.protocol, self.bidders = protocol, bidders

    @property
    def has_choice(self) -> Array | None:
        """Whether some subcarrier has several routes open. None if none can have."""
        return None

    @property
    def open_protocol(self) -> Protocol:
        """What rates the powers. A protocol that is ruled out must not, or the prices would not be theirs."""
        return self.protocol

    @abc.abstractmethod
    def links(self, relay: Array | None) -> Assigned:
        """The fixed owners' links, through each subcarrier's `relay`."""

    @abc.abstractmethod
    def blank(self, zero: Array) -> tuple[tuple[Offer, ...], tuple[Array, ...]]:
        """Offers and shares of the shapes that the steps give, filled with `zero`."""

    @abc.abstractmethod
    def share(self, bidders: Bidders, modes: Bids, charged: Array, memory: Any, temperature: Array) -> Any:
        """The sharing among the `offers` that `modes` make, which the next four methods take."""

    @abc.abstractmethod
    def use(self, bidders: Bidders, sharing: Any) -> Use: ...

    @abc.abstractmethod
    def forecast(self, sharing: Any, seen: Array) -> Forecast:
        """`seen` is a step in the weights and the charged prices."""

    @abc.abstractmethod
    def wall_excess(self, sharing: Any, rises: Any, charged: Array, boldness: Array) -> Array:
        """As in `walls.py`."""

    @abc.abstractmethod
    def draft(self, sharing: Any, shares: Any, seen: Array, charged: Array, least: Array) -> Draft:
        """With fixed owners, the offers' mean powers after a step. Payments below `least` may be dropped.

        To first order they meet the limits, even where no price in the dtype does, as at a tie.
        """

    @abc.abstractmethod
    def standing(self, utility: Utility, last: Standing, memory: Any) -> Standing:
        """From the last step, in the form that the next two methods take."""

    @abc.abstractmethod
    def claims(self, standing: Standing) -> GoalClaims: ...

    @abc.abstractmethod
    def split(self, utility: Utility, standing: Standing, open_worth: Array) -> tuple[Split, Array]:
        """The best split and what it has at stake. `open_worth` is the gap, in the unit of the bids."""

    @abc.abstractmethod
    def side_offers(
        self, modes: Bids, memory: Array, temperature: Array
    ) -> tuple[Offer | Bundle, Choice | None]:
        """For counting: each side's smooth bid for each block, and any choice of mode to remember."""


class OneRoute(Market):
    def __init__(self, protocol: Protocol, bidders: Bidders) -> None:
        super().__init__(protocol, bidders)
        self.probes = plan_probes(protocol, bidders)

    def links(self, relay: Array | None) -> Assigned:
        assert self.bidders.fixed is not None
        return self.bidders.fixed

    def blank(self, zero: Array) -> tuple[tuple[Offer, ...], tuple[Array, ...]]:
        rows, row = (jnp.broadcast_to(zero, x.shape) for x in (self.bidders.a, self.bidders.c[None]))
        shares = (*[rows] * len(self.probes), row)
        return tuple(Offer(*[share] * len(Offer._fields)) for share in shares), shares

    def share(
        self, bidders: Bidders, modes: Bids, charged: Array, memory: Any, temperature: Array
    ) -> Sharing:
        probes = tuple(probe._replace(rate=probe.rate * bidders.w) for probe in self.probes)
        return share_subcarriers(bidders, make_offers(bidders, modes, probes, charged), memory, temperature)

    def use(self, bidders: Bidders, sharing: Sharing) -> Use:
        return measure_use(bidders, sharing)

    def forecast(self, sharing: Sharing, seen: Array) -> Forecast:
        offers, (by_weight, by_source) = sharing.offers, map(self.bidders.spread, jnp.split(seen[:-1], 2))
        falls = [o.x * by_source + o.y * seen[-1] - earning(o) * by_weight for o in offers[:-1]]
        return forecast_of_falls(sharing, [*falls, offers[-1].y * seen[-1]])

    def wall_excess(self, sharing: Sharing, rises: Any, charged: Array, boldness: Array) -> Array:
        return wall_excess(self.bidders, sharing, rises, charged, boldness)

    def draft(self, sharing: Sharing, shares: Any, seen: Array, charged: Array, least: Array) -> Draft:
        spread, (by_weight, by_source) = self.bidders.spread, jnp.split(seen[:-1], 2)
        steps = spread(by_source - by_weight), spread(seen[-1] - by_weight)
        parts = (
            payments_after_step(*one, *steps, least)
            for one in zip(sharing.offers, shares, sharing.roots, strict=True)
        )
        x, y, promised = map(sum_of, zip(*parts, strict=True))
        p, q = x * spread(1 / charged[:-1]), y / charged[-1]
        return Draft(self.links(None), stored(p[0]), stored(q[0]), promised)

    def standing(self, utility: Utility, last: Standing, memory: Any) -> Standing:
        if self.bidders.fixed is not None:
            return last
        return last._replace(shares=meeting_needs(utility, *last, memory))

    def claims(self, standing: Standing) -> GoalClaims:
        return claims_of(*standing)

    def split(self, utility: Utility, standing: Standing, open_worth: Array) -> tuple[Split, Array]:
        return goal_split(self.protocol, self.bidders, utility, *standing, open_worth)

    def side_offers(self, modes: Bids, memory: Array, temperature: Array) -> tuple[Offer, Choice | None]:
        return mix_modes(self.protocol, modes, memory, temperature)
