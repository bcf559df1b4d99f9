"""The damped Newton step in the counting bound's terms.

The rents are eliminated. That leaves the relay's price, and five unknowns for each source: two prices, two
fees and the share of its second side. Steps in prices are relative to them.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.counting import Terms, side_signs
from marc_jax.model.protocols.base import Mode
from marc_jax.model.resource_blocks import block_count
from marc_jax.model.scaling import is_present
from marc_jax.numerics.linear import solve_definite
from marc_jax.numerics.primitives import TINY, row_products, row_sum
from marc_jax.search.offers import Offer
from marc_jax.search.sides import LEAST_MEMORY, Memory, Sides

#: The steps that are trusted: in a source's price, in the relay's, and in a rent and a fee, in temperatures.
_SOURCE_RADIUS, _RELAY_RADIUS, _RENT_RADIUS, _FEE_RADIUS = 1.2, 0.3, 10, 50
#: The other unknowns can pull a source's price further than its own slope would, so its step is cut here.
_LONGEST_PRICE_STEP = 0.75
#: Rents and fees are damped as if these shares of a subcarrier were missed, at the least.
_LEAST_RENT_MISS, _LEAST_FEE_MISS = 1e-4, 1e-2
#: Damping for a side that takes nothing and so has no curvature, over its budget's worth.
_LEAST_PRICE_DAMPING = 1e-3
#: A fee, and a side's weight, fall to no less than these parts of themselves in a step.
KEPT_FEE, _KEPT_WEIGHT = 0.1, 0.2
#: A side keeps this weight, so that its terms still follow the rents.
LEAST_WEIGHT = 1e-3


class Step(NamedTuple):
    """Changes of the terms, the shares that they lead to, and what they are expected to gain."""

    rent: Array
    prices: Array
    fees: Array
    relay_price: Array
    elasticity: Array
    memory: Memory
    gain: Array


class _Own(NamedTuple):
    """Each side's damped derivatives in its own price and fee, and what a contested subcarrier pays it."""

    price: Array
    fee: Array
    price_price: Array
    price_fee: Array
    fee_fee: Array
    payment: Array
    elasticity: Array


def step_terms(
    terms: Terms, modes: tuple[Mode, ...], sides: Sides, memory: Memory, temperature: Array
) -> Step:
    sources, signs = terms.limit.size, side_signs(terms.fees)
    own = _own_derivatives(terms, sides, temperature)
    step, rent_step, gain = _solve(terms, sides, *_system(terms, sides, own), temperature)
    price_step, fee_step = step[: 4 * sources].reshape(2, 2, sources)
    cut = jnp.minimum(1, _LONGEST_PRICE_STEP / (jnp.abs(price_step) + TINY))
    # The fee makes up for the cut, so that the side's net bids change as planned.
    price_step, fee_step = price_step * cut, fee_step + own.payment * price_step * (1 - cut)
    relay_step = jnp.clip(step[-1], -_RELAY_RADIUS, _RELAY_RADIUS)

    def fall(bid: Offer | Mode) -> Array:
        return bid.x * price_step[..., None] + bid.y * relay_step

    charged = fee_step[..., None] * terms.counted.astype(step.dtype)
    side_step = step[4 * sources : -1]
    following = remembered(terms.fees, modes, sides, memory, fall, charged, fee_step, rent_step, side_step)
    fees = jnp.maximum(signs * fee_step, (KEPT_FEE - 1) * terms.fees)
    return Step(rent_step, price_step, fees, relay_step, own.elasticity, following, gain)


def remembered(
    fees: Array,
    modes: tuple[Mode, ...],
    sides: Sides,
    memory: Memory,
    fall: Callable[[Any], Array],
    charged: Array,
    fee_step: Array,
    rent_step: Array,
    side_step: Array,
) -> Memory:
    """The shares after a step. `fall` is what its prices take from a bid, and `charged` what its fees do."""
    stray = sides.stray - sides.remembered_stray / fees * side_signs(fees) * fee_step
    least = jnp.maximum(_KEPT_WEIGHT * sides.weight, LEAST_WEIGHT)
    return Memory(
        memory.mode
        if sides.mode is None
        else sides.mode.predict(fall(modes[0]) - fall(modes[1]), memory.mode),
        sides.taken.predict(-fall(sides.offer) - rent_step - charged, memory.taken),
        sides.idle.predict(-rent_step, memory.idle),
        jnp.maximum(stray, LEAST_MEMORY * sides.remembered_stray),
        jnp.clip(memory.side + side_step, least[1], 1 - least[0]),
    )


def fee_damping(slope: Array, temperature: Array) -> Array:
    return (jnp.abs(slope) + _LEAST_FEE_MISS) / (_FEE_RADIUS * temperature)


def rent_system(sides: Sides, temperature: Array) -> tuple[Array, Array]:
    """The slope in each rent, and one over the root of its damped curvature."""
    slope = 1 - sides.by_subcarrier(sides.taken.share) - sides.idle.share
    damping = (jnp.abs(slope) + _LEAST_RENT_MISS) / (_RENT_RADIUS * temperature)
    scale = jax.lax.rsqrt(sides.by_subcarrier(sides.taken.stiffness) + sides.idle.stiffness + damping)
    return slope, jnp.where(is_present(block_count(sides.budget, sides.block_size), scale), scale, 0)


def _own_derivatives(terms: Terms, sides: Sides, temperature: Array) -> _Own:
    offer, (_, share, stiffness) = sides.offer, sides.taken
    budgets, counted = terms.prices * sides.budget, terms.counted.astype(share.dtype)
    spent, curvature = row_sum(share * offer.x), row_sum(share * offer.hxx)
    price, fee = budgets - spent, terms.counts - row_sum(share * counted) - side_signs(spent) * sides.stray
    price_fee, fee_fee = row_sum(stiffness * counted * offer.x), row_sum(stiffness * counted)
    payment = price_fee / (fee_fee + TINY)
    # A fee is damped together with the price's effect on the bids, since the two mostly cancel.
    net = fee_damping(fee, temperature)
    damping = jnp.abs(price) / _SOURCE_RADIUS + _LEAST_PRICE_DAMPING * budgets + net * payment**2
    price_price = curvature + row_sum(stiffness * offer.x * offer.x) + damping
    fee_fee = fee_fee + sides.remembered_stray / terms.fees + net
    return _Own(
        price, fee, price_price, price_fee + net * payment, fee_fee, payment, curvature / (spent + TINY)
    )


def _system(terms: Terms, sides: Sides, own: _Own) -> tuple[Array, Array]:
    """The matrix and the slopes at fixed rents: for prices, fees, sides and last the relay's price."""
    offer, (_, share, stiffness), weight, side = sides.offer, sides.taken, sides.weight, sides.side
    relay_spent = row_sum(share * offer.y)
    relay_slope = terms.relay_price * sides.budget - (weight * relay_spent).sum()
    relay_relay = (weight * row_sum(share * offer.hyy + stiffness * offer.y * offer.y)).sum()
    relay_relay += jnp.abs(relay_slope) / _RELAY_RADIUS + TINY
    relay_price = weight * row_sum(share * offer.hxy + stiffness * offer.x * offer.y)
    relay_fee = weight * row_sum(stiffness * terms.counted.astype(share.dtype) * offer.y)
    with_relay = jnp.concatenate([relay_price.ravel(), relay_fee.ravel(), relay_spent[0] - relay_spent[1]])

    pp, pf, ff = weight * own.price_price, weight * own.price_fee, weight * own.fee_fee
    ps, fs = (-side_signs(weight) * slope for slope in (own.price, own.fee))
    zero = jnp.zeros_like(side.share)
    blocks = jnp.array(
        [
            [pp[0], zero, pf[0], zero, ps[0]],
            [zero, pp[1], zero, pf[1], ps[1]],
            [pf[0], zero, ff[0], zero, fs[0]],
            [zero, pf[1], zero, ff[1], fs[1]],
            [ps[0], ps[1], fs[0], fs[1], -1 / side.stiffness],
        ]
    )
    spread = blocks.transpose(0, 2, 1)[..., None] * jnp.eye(zero.size, dtype=zero.dtype)[:, None]
    matrix = jnp.block(
        [
            [spread.reshape(with_relay.size, -1), with_relay[:, None]],
            [with_relay[None], relay_relay[None, None]],
        ]
    )
    slopes = weight * own.price, weight * own.fee, (side.share - weight[1]) / side.stiffness, relay_slope
    return matrix, jnp.concatenate([part.ravel() for part in slopes])


def _solve(terms: Terms, sides: Sides, matrix: Array, slope: Array, temperature: Array) -> tuple[Array, ...]:
    """The step in the system's unknowns and in the rents, and the gain that is expected of them."""
    offer, (_, share, stiffness), weight = sides.offer, sides.taken, sides.weight[..., None]
    rent_slope, scale = rent_system(sides, temperature)
    pulls = (
        weight * (stiffness * offer.x),
        weight * (stiffness * terms.counted.astype(share.dtype)),
        share[0] - share[1],
        sides.by_subcarrier(stiffness * offer.y),
    )
    with_rents = scale * jnp.concatenate([pull.reshape(-1, scale.size) for pull in pulls])
    exact = jax.lax.Precision.HIGHEST
    is_side = jnp.arange(slope.size) // terms.limit.size == 4
    step = -solve_definite(
        matrix - row_products(with_rents, with_rents),
        slope - jnp.matmul(with_rents, scale * rent_slope, precision=exact),
        jnp.where(is_side, -1, 1).astype(slope.dtype),
    )
    rent_step = -scale * (scale * rent_slope + jnp.matmul(step, with_rents, precision=exact))
    return step, rent_step, jnp.abs(slope * step).sum() + jnp.abs(rent_slope * rent_step).sum()
