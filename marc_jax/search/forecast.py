"""What a step in the prices will do to the shares and the payments, to first order."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.numerics.primitives import TINY, row_sum, stored, sum_of
from marc_jax.search.shares import Sharing, over_offers

#: A remembered root falls to no less than this share of itself in a step, so a wall fades slowly.
_LEAST_MEMORY = 0.2


class Forecast(NamedTuple):
    """For each offer: its rise towards the level, its share, perhaps below 0, and the root to remember."""

    rises: tuple[Array, ...]
    shares: tuple[Array, ...]
    memory: tuple[Array, ...]


class Payments(NamedTuple):
    """Each offer's two payments, each node's total, and what the shares lose."""

    x: tuple[Array, ...]
    y: tuple[Array, ...]
    spent: Array
    regret: Array


def forecast(bidders: Bidders, sharing: Sharing, step: Array) -> Forecast:
    source_step, offers = bidders.spread(step[:-1]), sharing.offers
    falls = [o.x * source_step + o.y * step[-1] for o in offers[:-1]] + [offers[-1].y * step[-1]]
    return forecast_of_falls(sharing, falls)


def forecast_of_falls(sharing: Sharing, falls: list[Array]) -> Forecast:
    """`falls` are what the step takes from each offer's value."""
    mean_fall = over_offers(s * f for s, f in zip(sharing.stiffness, falls, strict=True))
    mean_fall = mean_fall / sharing.total_stiffness
    rises = tuple(mean_fall - fall for fall in falls)
    shares, memory = [], []
    for root, old, stiffness, rise in zip(
        sharing.roots, sharing.memory, sharing.stiffness, rises, strict=True
    ):
        gained = stiffness * rise
        shares.append(root * root + gained)
        memory.append(jnp.clip(root + gained / (root + old + TINY), _LEAST_MEMORY * old, 1))
    return Forecast(rises, tuple(shares), tuple(memory))


def payments_after(bidders: Bidders, sharing: Sharing, shares: tuple[Array, ...], step: Array) -> Payments:
    """With fixed owners, the payments after `step`, which leads to `shares`.

    To first order they meet the budgets, even where no price in the dtype does, as at a tie or at very low
    SNR. They exceed them only by what is cut off below 0.
    """
    source_step, relay_step = stored(bidders.spread(step[:-1])), step[-1]
    x, y, regrets = [], [], []
    for offer, share, root in zip(sharing.offers, shares, sharing.roots, strict=True):
        x.append(
            stored(
                jnp.maximum(
                    share * offer.x - root * root * (offer.hxx * source_step + offer.hxy * relay_step), 0
                )
            )
        )
        y.append(
            stored(
                jnp.maximum(
                    share * offer.y - root * root * (offer.hxy * source_step + offer.hyy * relay_step), 0
                )
            )
        )
        regrets.append(jnp.maximum(share, 0) * (sharing.best - offer.value))
    spent = jnp.append(bidders.collect(sum_of(x)), row_sum(sum_of(y)[0]))
    return Payments(tuple(x), tuple(y), spent, row_sum(sum_of(regrets)[0]))
