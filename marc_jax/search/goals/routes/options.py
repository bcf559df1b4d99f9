"""What a source chooses among on one subcarrier: its best silent mode, each relay-on mode, and staying idle.

Options are stacked on a first axis, the silent one first. The others are in the order of their routes, so
option 1 + j belongs to route j. Sharing the subcarrier among them makes the source's bid smooth.
"""

import functools
from collections.abc import Iterable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import Bidders
from marc_jax.model.resource_blocks import block_sums, in_blocks
from marc_jax.numerics.primitives import over_rows, select_tree, stored, sum_of
from marc_jax.search.goals.bundles import Bundle
from marc_jax.search.goals.system import NOISE_EPS, earning
from marc_jax.search.offers import Offer
from marc_jax.search.shares import Sharing


def open_routes(bidders: Bidders) -> Array:
    """`[routes, N]`: those that branching has left."""
    assert bidders.routes is not None
    return jnp.concatenate([route.is_open for route in bidders.routes])


def stacked(by_protocol: Iterable[tuple[Offer, ...]], is_open: Array) -> tuple[Offer, Array]:
    """The options from each protocol's offers `[relays, rows, N]`, and which of them are open."""
    silent, relayed = [], []
    for first, *others in by_protocol:
        silent += [jax.tree.map(lambda part, i=i: part[i], first) for i in range(len(first.value))]
        relayed += others
    marked = (
        o._replace(value=jnp.where(flag, o.value, -jnp.inf)) for o, flag in zip(silent, is_open, strict=True)
    )
    best = functools.reduce(lambda one, other: select_tree(other.value > one.value, other, one), marked)
    options = jax.tree.map(lambda first, *others: jnp.concatenate([first[None], *others]), best, *relayed)
    allowed = jnp.concatenate([jnp.ones_like(is_open[:1]), is_open[: len(options.value) - 1]])[:, None]
    return jax.tree.map(lambda part: stored(jnp.where(allowed, part, 0)), options), allowed


def by_relay(per_option: Array, relays: int) -> Array:
    """`[R, ...]`: the sum over the options that pay each relay."""
    groups = [per_option[first : first + relays] for first in range(1, len(per_option), relays)]
    return sum_of(groups) if groups else jnp.zeros_like(per_option)


def at_options(per_relay: Array, options: int) -> Array:
    """From `[R, ...]`, each option's relay's entry. The silent one pays no relay, and gets the first's."""
    return jnp.concatenate([per_relay[:1], *[per_relay] * ((options - 1) // len(per_relay))])


def total(per_option: Array) -> Array:
    return stored(over_rows(jnp.add, per_option))


def bundled(sharing: Sharing, temperature: Array, relays: int, block_size: int) -> tuple[Bundle, Array]:
    """Each row's smooth bid for each block, and what the sharing of its subcarriers loses.

    The idle option has a value of 0 and pays nothing.
    """
    o, (roots, idle_root), s = sharing.offers[0], sharing.roots, sharing.stiffness[0]
    z, r, inverse = roots * roots, earning(o), 1 / sharing.total_stiffness
    noise = NOISE_EPS * float(jnp.finfo(z.dtype).eps)
    pull = stored(by_relay(s * o.y, relays))
    # Variances are formed on each subcarrier, where they cancel best.
    far_r, far_x = r - total(s * r) * inverse, o.x - total(s * o.x) * inverse
    far_y = o.y - at_options(pull * inverse, len(z))
    regret = total(z * (sharing.best - o.value)) + idle_root[0] ** 2 * (
        sharing.best - sharing.offers[1].value[0]
    )
    value = sharing.best - regret + 2 * temperature * (total(roots) + idle_root[0] - 1)
    own = (
        z * r,
        z * o.x,
        z * (o.hxx + 2 * o.hxy + o.hyy) + s * r * (far_r + noise * r),
        -z * (o.hxx + o.hxy) - s * r * far_x,
        z * o.hxx + s * o.x * (far_x + noise * o.x),
    )
    relayed = (
        z * o.y,
        -z * (o.hxy + o.hyy) - s * o.y * far_r,
        z * o.hxy + s * o.y * far_x,
        z * o.hyy + s * o.y * (far_y + noise * o.y),
    )
    parts: list[Any] = [value, *map(total, own), *(stored(by_relay(part, relays)) for part in relayed)]
    parts = [block_sums(part, block_size) for part in parts]
    pulls = None if relays == 1 else in_blocks(pull * jnp.sqrt(inverse), block_size)
    return Bundle(*parts)._replace(pulls=pulls), block_sums(regret, block_size)
