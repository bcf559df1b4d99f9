"""The counting bound made smooth, and its Newton step.

Every maximum of two, max(g, 0), becomes (g + √(g² + 4T²)) / 2: over a bid's modes, over taking a subcarrier
or not, over a source's two sides, and over the signs of rents and fees. As in `shares.py`, the second
derivatives use the shares that the last step predicted. Arrays are `[2, K, N]`, by side, source and subcarrier.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.counting import Terms, side_signs
from marc_jax.model.protocols.base import Mode
from marc_jax.numerics.linear import solve_definite
from marc_jax.numerics.primitives import TINY, over_rows, row_products, row_sum, stored
from marc_jax.search.offers import Offer, as_offer
from marc_jax.search.tune import E, DEBUG

#: A remembered share, or the rest of it, falls to no less than this part of itself in a step.
_LEAST_MEMORY = E("CMEM", 0.1)
#: Further apart than this many temperatures, products of shares would be subnormal, which is slow.
_FURTHEST = 1e6
#: A side keeps this weight, so that its terms still follow the rents.
_LEAST_WEIGHT = E("LW", 1e-3)
#: The steps that are trusted: in a price, relative to it, and in a rent or fee, in temperatures.
_PRICE_RADIUS, _RENT_RADIUS = E("PR", 0.3), E("RR", 10.0)
#: Rents and fees are damped as if at least this share of a subcarrier were missed.
_LEAST_MISS = E("LM", 1e-4)


class Memory(NamedTuple):
    """The predicted share of the second of each two: relay on, taken, idle, strayed, and more than m."""

    mode: Array
    taken: Array
    idle: Array
    strayed: Array
    side: Array


class Choice(NamedTuple):
    """max(g, 0) made smooth, its slope, and the share that a rise in g adds."""

    value: Array
    share: Array
    stiffness: Array

    def predict(self, rise: Array, old: Array) -> Array:
        return jnp.clip(self.share + self.stiffness * rise, _LEAST_MEMORY * old, 1 - _LEAST_MEMORY * (1 - old))


class Step(NamedTuple):
    """Changes of the terms, relative for the prices, and what they are expected to bring."""

    rent: Array
    prices: Array
    fees: Array
    relay_price: Array
    elasticity: Array
    memory: Memory
    offer: Offer
    gain: Array
    regret: Array


def choose(advantage: Array, memory: Array, temperature: Array) -> Choice:
    """A negative `memory` stands for none."""
    distance = jnp.minimum(jnp.abs(advantage) * (0.5 / temperature), _FURTHEST)
    root = jnp.sqrt(distance * distance + 1)
    excess = 1 / (root + distance)
    inverse = 0.5 / root
    share = jnp.where(advantage > 0, 1 - excess * inverse, excess * inverse)
    rest = jnp.where(advantage > 0, excess * inverse, 1 - excess * inverse)
    mixed = jnp.where(memory < 0, 2 * share * rest, memory * rest + (1 - memory) * share)
    mixed = jnp.maximum(mixed, E("CMX", 0.5) * share * rest)
    value = jnp.maximum(advantage, 0) + temperature * excess
    return Choice(value, stored(share), stored(mixed * inverse * (1 / temperature)))


def newton_step(terms: Terms, modes: tuple[Mode, ...], allowed: Array, memory: Memory, temperature: Array) -> Step:
    """The rents are eliminated, which leaves five unknowns for each source, and the relay's price."""
    sources, subcarriers = allowed.shape
    signs, counted = side_signs(terms.fees), terms.counted.astype(terms.fees.dtype)
    offer, mode = _mix_modes(modes, memory.mode, temperature)
    advantage = offer.value - terms.rent - (signs * terms.fees)[..., None] * counted
    taken = choose(jnp.where(allowed, advantage, -jnp.inf), memory.taken, temperature)
    idle = choose(-terms.rent, memory.idle, temperature)
    barrier = E("BT", 0.5) * temperature
    stray = barrier / terms.fees
    remembered_stray = jnp.maximum(memory.strayed, E("SX", 1.0) * stray)
    stray_stiffness = remembered_stray / terms.fees
    budgets, limits = terms.prices * subcarriers, jnp.stack([terms.limit, terms.limit + 1])
    profit = budgets + signs * terms.fees * limits + row_sum(taken.value)
    side = choose(profit[1] - profit[0], memory.side, E("TS", 1.0) * temperature)
    weight = jnp.stack([1 - memory.side, memory.side])

    def by_subcarrier(part: Array) -> Array:
        return stored(over_rows(jnp.add, part[0] * weight[0, :, None] + part[1] * weight[1, :, None]))

    share, stiffness = taken.share, taken.stiffness
    pull, relay_pull, count_pull = stiffness * offer.x, stiffness * offer.y, stiffness * counted
    spent, curvature, relay_spent = map(row_sum, (share * offer.x, share * offer.hxx, share * offer.y))
    price_slope = budgets - spent
    fee_slope = limits - row_sum(share * counted) - signs * stray
    rent_slope = 1 - by_subcarrier(share) - idle.share
    relay_slope = terms.relay_price * subcarriers - (weight * relay_spent).sum()

    reach = _RENT_RADIUS * temperature
    rent_stiffness = by_subcarrier(stiffness) + idle.stiffness + (E("RD", 1.0) * jnp.abs(rent_slope) + _LEAST_MISS) / reach
    price_fee, fee_fee = row_sum(count_pull * offer.x), row_sum(count_pull)
    payment = price_fee / (fee_fee + TINY)
    net_damping = (jnp.abs(fee_slope) + E("FM", 0.01)) / reach * E("FD", 0.2)
    price_price = curvature + row_sum(pull * offer.x) + E("PD", 0.25) * jnp.abs(price_slope) / _PRICE_RADIUS + E("PE",1e-3) * budgets + net_damping * payment**2
    fee_fee = fee_fee + stray_stiffness + net_damping
    price_fee = price_fee + net_damping * payment
    relay_relay = (weight * row_sum(share * offer.hyy + relay_pull * offer.y)).sum() + jnp.abs(relay_slope) / _PRICE_RADIUS
    with_relay = jnp.concatenate([
        (weight * row_sum(share * offer.hxy + pull * offer.y)).ravel(),
        (weight * row_sum(count_pull * offer.y)).ravel(),
        relay_spent[0] - relay_spent[1],
    ])
    j = E("JU", 1.0)
    pd, fd = (j * -signs * part for part in (price_slope, fee_slope))
    zero = jnp.zeros_like(side.share)
    pp, pf, ff = weight * price_price, weight * price_fee, weight * fee_fee
    blocks = jnp.array([
        [pp[0], zero, pf[0], zero, pd[0]],
        [zero, pp[1], zero, pf[1], pd[1]],
        [pf[0], zero, ff[0], zero, fd[0]],
        [zero, pf[1], zero, ff[1], fd[1]],
        [pd[0], pd[1], fd[0], fd[1], -1 / side.stiffness],
    ])
    own = (blocks.transpose(0, 2, 1)[..., None] * jnp.eye(sources, dtype=zero.dtype)[:, None]).reshape(5 * sources, -1)
    matrix = jnp.block([[own, with_relay[:, None]], [with_relay[None], (relay_relay + TINY)[None, None]]])
    slope = jnp.concatenate([
        (weight * price_slope).ravel(), (weight * fee_slope).ravel(), (side.share - memory.side) / side.stiffness, relay_slope[None]
    ])
    scale = jax.lax.rsqrt(rent_stiffness)
    with_rents = scale * jnp.concatenate([
        (weight[..., None] * pull).reshape(-1, subcarriers),
        (weight[..., None] * count_pull).reshape(-1, subcarriers),
        share[0] - share[1],
        by_subcarrier(relay_pull)[None],
    ])
    exact = jax.lax.Precision.HIGHEST
    is_side = jnp.arange(5 * sources + 1) // sources == 4
    step = -solve_definite(
        matrix - row_products(with_rents, with_rents),
        slope - jnp.matmul(with_rents, scale * rent_slope, precision=exact),
        jnp.where(is_side, -1, 1).astype(slope.dtype),
    )
    rent_step = -scale * (scale * rent_slope + jnp.matmul(step, with_rents, precision=exact))
    gain = jnp.abs(slope * step).sum() + jnp.abs(rent_slope * rent_step).sum()

    price_step, fee_step = step[: 4 * sources].reshape(2, 2, sources)
    side_step, relay_step = step[4 * sources : -1], step[-1]
    cut = jnp.minimum(1, E("CUT", 2.5) * _PRICE_RADIUS / (jnp.abs(price_step) + TINY))
    fee_step = fee_step + payment * price_step * (1 - cut)
    price_step = price_step * cut
    stray = jnp.maximum(stray - stray_stiffness * signs * fee_step, _LEAST_MEMORY * remembered_stray)
    kept = signs * jnp.maximum(signs * fee_step, (E("FF", 0.1) - 1) * terms.fees)
    relay_step = jnp.clip(relay_step, -_PRICE_RADIUS, _PRICE_RADIUS)

    def fall(one: Offer | Mode) -> Array:
        return one.x * price_step[..., None] + one.y * relay_step

    def old(remembered: Array, choice: Choice) -> Array:
        return jnp.where(remembered < 0, choice.share, remembered)

    following = Memory(
        memory.mode if mode is None else mode.predict(fall(modes[0]) - fall(modes[1]), old(memory.mode, mode)),
        taken.predict(-fall(offer) - rent_step - fee_step[..., None] * counted, old(memory.taken, taken)),
        idle.predict(-rent_step, old(memory.idle, idle)),
        stray,
        jnp.clip(
            memory.side + side_step,
            jnp.maximum(E("SM", 0.2) * memory.side, _LEAST_WEIGHT),
            1 - jnp.maximum(E("SM", 0.2) * (1 - memory.side), _LEAST_WEIGHT),
        ),
    )
    regret = (weight * row_sum(jnp.minimum(share, 1 - share) * jnp.abs(advantage))).sum()
    if DEBUG: jax.debug.print("   side {}\n   dB {}\n   stray {}\n   pstep {}\n   fees {} rs {} {}", memory.side, profit[1]-profit[0], (stray*weight).sum(0), price_step.ravel(), terms.fees.ravel(), relay_step, jnp.abs(rent_slope).sum())
    return Step(rent_step, price_step, signs * kept, relay_step, curvature / (spent + TINY), following, offer, gain, regret)


def _mix_modes(modes: tuple[Mode, ...], memory: Array, temperature: Array) -> tuple[Offer, Choice | None]:
    if len(modes) == 1:
        return as_offer(modes[0]), None
    off, on = map(as_offer, modes)
    choice = choose(jnp.where(on.y > off.y, on.value - off.value, -jnp.inf), memory, temperature)
    mean = jax.tree.map(lambda first, second: first + choice.share * (second - first), off, on)
    x, y = on.x - off.x, on.y - off.y
    mixed = Offer(
        off.value + choice.value,
        stored(mean.x),
        stored(mean.y),
        mean.hxx + choice.stiffness * x * x,
        mean.hxy + choice.stiffness * x * y,
        mean.hyy + choice.stiffness * y * y,
    )
    return mixed, choice
