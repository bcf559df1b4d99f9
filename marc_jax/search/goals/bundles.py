"""A source's bid for a block, for the Newton steps: what it takes, and how that moves with the prices."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.numerics.primitives import row_products
from marc_jax.search.goals.system import earning
from marc_jax.search.offers import Offer


class Bundle(NamedTuple):
    """A value, the weighted rate, the payments, and the second derivatives in the weight w and the prices.

    Those that name the relays' payments y have a relay axis first. `yy` is only the diagonal. The rest of
    that matrix is minus the products of `pulls`, `[R, ..., blocks, size]`, which is None for one relay.
    """

    value: Array
    earned: Array
    x: Array
    ww: Array
    wx: Array
    xx: Array
    y: Array
    wy: Array
    xy: Array
    yy: Array
    pulls: Array | None = None

    def relay_matrix(self, diagonal: Array, share: Array, stiffness: Array, spread: Array) -> Array:
        """The second derivatives in the relays' prices, of bundles with these shares and stiffnesses.

        `spread` is what each pays to each relay, less what the bid that it would replace does.
        """
        if self.pulls is None:
            return diagonal[:, None]

        def products(weight: Array, parts: Array) -> Array:
            return row_products((weight * parts).reshape(len(parts), -1), parts.reshape(len(parts), -1))

        between = products(stiffness, spread) - products(share[..., None], self.pulls)
        return jnp.where(jnp.eye(len(diagonal), dtype=bool), diagonal, between)


def as_bundle(o: Offer | Bundle) -> Bundle:
    """A bid gains as much from a higher weight as it loses if both prices rise alike."""
    if isinstance(o, Bundle):
        return o
    own = o.value, earning(o), o.x, o.hxx + 2 * o.hxy + o.hyy, -(o.hxx + o.hxy), o.hxx
    y, wy, xy, yy = (part[None] for part in (o.y, -(o.hxy + o.hyy), o.hxy, o.hyy))
    return Bundle(*own, y, wy, xy, yy)
