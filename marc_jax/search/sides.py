"""The counting bound made smooth: what each source would choose on each of its two sides.

Every maximum of two, max(g, 0), becomes (g + √(g² + 4T²)) / 2: over a bid's modes, over taking a subcarrier
or not, over a source's sides, and over the sign of a rent. As in `shares.py`, the second derivatives use the
shares that the last step predicted. Arrays are `[2, K, N]`, by side, source and subcarrier.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.counting import Terms, side_signs
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Mode
from marc_jax.model.scaling import Budget
from marc_jax.numerics.primitives import over_rows, row_sum, select_tree, stored
from marc_jax.search.offers import Offer, as_offer

#: A remembered share, or the rest of it, falls to no less than this part of itself in a step.
LEAST_MEMORY = 0.1
#: Whatever is remembered, a choice keeps this part of its present share times the rest.
_LEAST_RECALL = 0.5
#: Further apart than this many temperatures, products of shares would be subnormal, which is slow.
_FURTHEST = 1e6
#: A logarithmic barrier of this many temperatures keeps each fee positive.
_BARRIER = 0.5


class Memory(NamedTuple):
    """The predicted share of the second of each two: relay on, taken, idle, and more than m; or -1 for none.

    `strayed` is by how many subcarriers a side's count stays inside its limit.
    """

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

    def predict(self, rise: Array, memory: Array) -> Array:
        old = jnp.where(memory < 0, self.share, memory)
        return jnp.clip(self.share + self.stiffness * rise, LEAST_MEMORY * old, 1 - LEAST_MEMORY * (1 - old))


class Sides(NamedTuple):
    """The choices at one set of terms. `weight` is the remembered share of each side, `[2, K]`."""

    offer: Any
    mode: Choice | None
    taken: Choice
    idle: Choice
    side: Choice
    weight: Array
    stray: Array
    remembered_stray: Array
    regret: Array
    budget: Budget
    block_size: int

    def by_subcarrier(self, part: Array) -> Array:
        return stored(
            over_rows(jnp.add, part[0] * self.weight[0, :, None] + part[1] * self.weight[1, :, None])
        )


def weigh_sides(
    terms: Terms,
    offer: Any,
    mode: Choice | None,
    allowed: Array,
    budget: Budget,
    memory: Memory,
    temperature: Array,
    head_start: Array | None = None,
    block_size: int = 1,
) -> Sides:
    """`offer` and `mode` are from `mix_modes`. `head_start` is what each side has besides its profit."""
    fees = side_signs(terms.fees) * terms.fees
    advantage = offer.value - terms.rent - fees[..., None] * terms.counted.astype(fees.dtype)
    taken = _choose(jnp.where(allowed, advantage, -jnp.inf), memory.taken, temperature)
    idle = _choose(-terms.rent, memory.idle, temperature)
    profit = terms.prices * budget + fees * terms.counts + row_sum(taken.value)
    profit = profit if head_start is None else profit + head_start
    side = _choose(profit[1] - profit[0], memory.side, temperature)
    weight, stray = jnp.stack([1 - memory.side, memory.side]), _BARRIER * temperature / terms.fees
    regret = (weight * row_sum(jnp.minimum(taken.share, 1 - taken.share) * jnp.abs(advantage))).sum()
    return Sides(
        offer,
        mode,
        taken,
        idle,
        side,
        weight,
        stray,
        jnp.maximum(memory.strayed, stray),
        regret,
        budget,
        block_size,
    )


def _choose(advantage: Array, memory: Array, temperature: Array) -> Choice:
    distance = jnp.minimum(jnp.abs(advantage) * (0.5 / temperature), _FURTHEST)
    root = jnp.sqrt(distance * distance + 1)
    excess, inverse = 1 / (root + distance), 0.5 / root
    share = jnp.where(advantage > 0, 1 - excess * inverse, excess * inverse)
    rest = jnp.where(advantage > 0, excess * inverse, 1 - excess * inverse)
    mixed = jnp.where(memory < 0, 2 * share * rest, memory * rest + (1 - memory) * share)
    mixed = jnp.maximum(mixed, _LEAST_RECALL * share * rest)
    value = jnp.maximum(advantage, 0) + temperature * excess
    return Choice(value, stored(share), stored(mixed * inverse * (1 / temperature)))


def mix_modes(
    protocol: Protocol, modes: tuple[Mode, ...], memory: Array, temperature: Array
) -> tuple[Offer, Choice | None]:
    """Only on a kink do many bids tie between their modes at once. Elsewhere the better mode will do."""
    if len(modes) == 1:
        return as_offer(modes[0]), None
    off, on = map(as_offer, modes)
    if not protocol.has_kink:
        return jax.tree.map(stored, select_tree(on.value > off.value, on, off)), None
    choice = _choose(jnp.where(on.y > off.y, on.value - off.value, -jnp.inf), memory, temperature)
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
