"""Limits on the bids of sources whose rate is worth nothing beyond their need. See docs/goals.md.

Without them the bound meets a small need with a sliver of a subcarrier at a large power. Under AF and CF that
is far cheaper than any real allocation, and narrowing the relay's range alone closes the gap only slowly.
"""

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.bound.routes import over_routes
from marc_jax.model.protocols import Protocol
from marc_jax.model.utility import Utility
from marc_jax.numerics.primitives import TINY

#: A limit leaves room for this many times the need. That covers rounding, and keeps the need's price finite.
_HEADROOM = 1.01
#: Bisection of the power's binary logarithm: the first step, and how many there are.
_FIRST_OCTAVES, _BISECTIONS = 32, 14


def held_to_needs(
    protocol: Protocol, bidders: Bidders, utility: Utility, ceiling: Array, is_wanted: Array
) -> Bidders:
    """`bidders` with no more power on a subcarrier than meets the whole need there, if `is_wanted`.

    An allocation whose powers are cut to that still meets its demands, and keeps any level up to `ceiling`.
    """
    if bidders.relay_range is None:
        return bidders
    if bidders.routes is not None:
        limits = over_routes(
            lambda member, one: held_to_needs(member, one, utility, ceiling, is_wanted).most_power,
            protocol,
            bidders,
        )
        routes = (route._replace(most_power=most) for route, most in zip(bidders.routes, limits, strict=True))
        return bidders._replace(routes=tuple(routes))
    is_sated = utility.is_needy & (utility.linear == 0) & (utility.logarithmic == 0)
    needs = jnp.where(utility.balanced > 0, utility.needs(ceiling), utility.demands)
    is_held = is_sated & is_wanted & bidders.relay_range.is_limited
    enough = bidders.spread(jnp.where(is_held, jnp.expm1(_HEADROOM * needs) + TINY, jnp.inf))
    least_relayed = bidders.c * bidders.relay_range.low

    def lower(_: int, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        most, factor = carry
        trial = most * factor
        suffices = protocol.snr(bidders.a * trial, bidders.b * trial, least_relayed) > enough
        return jnp.where(suffices, trial, most), jnp.sqrt(factor)

    whole = jnp.full_like(bidders.a, bidders.budget), jnp.asarray(2.0**-_FIRST_OCTAVES, bidders.a.dtype)
    return bidders._replace(most_power=jax.lax.fori_loop(0, _BISECTIONS, lower, whole)[0])
