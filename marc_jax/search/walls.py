"""Keeps a step from running far into a wall of D.

An offer that overtakes its subcarrier's level takes the whole subcarrier. That is harmless if it pays a
small part of a budget, but a wall if it pays several budgets, as a weak source's or a probe does.
"""

import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.numerics.primitives import fenced
from marc_jax.search.shares import RULING_ROOT, Sharing

#: Any offer may rise by this share of its distance to the level.
_SAFE_RISE = 0.8


def short_of_walls(
    bidders: Bidders, sharing: Sharing, rises: tuple[Array, ...], prices: Array, step: Array, boldness: Array
) -> Array:
    """`step`, shortened where an offer would rise further than it may."""
    by_row = wall_excess(bidders, sharing, rises, prices, boldness)
    if len(by_row) == 1:
        return step / by_row[0]
    # One source's wall must not hold up a hundred others, yet ties last only if prices move together.
    cut = jnp.sqrt(by_row * by_row.max())
    return step / jnp.append(cut, (cut * prices[:-1]).sum() / prices[:-1].sum())


def wall_excess(
    bidders: Bidders, sharing: Sharing, rises: tuple[Array, ...], prices: Array, boldness: Array
) -> Array:
    """For each row, how many times as far as it may an offer would rise, or 1."""
    per_budget = 1 / (prices * bidders.budget)
    source_part, relay_part = bidders.spread(per_budget[:-1]), per_budget[-1]
    excess = jnp.ones_like(bidders.a)
    for offer, root, near, rise in zip(
        sharing.offers[:-1], sharing.roots, sharing.nearness, rises, strict=False
    ):
        load = jnp.maximum(offer.x * source_part, offer.y * relay_part)
        # An offer that rules its subcarrier has nothing left to take.
        excess = jnp.maximum(
            excess, jnp.where(root > RULING_ROOT, 0, rise * near * inverse_allowance(load, boldness))
        )
    return fenced(excess).max(1)


def inverse_allowance(load: Array, boldness: Array) -> Array:
    """An offer may rise by `boldness` distances more for each further time that its `load` fits a budget."""
    return load / (_SAFE_RISE * load + boldness * jnp.maximum(1 - load, 0))
