"""The branch-and-bound tree, in arrays of fixed size.

A node is the problem under the splits on its path. Each split divides a node in two: by whether a source owns
a block, whether a subcarrier takes a route, or whether its relay power is above a threshold.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.bound.bids import RelayRange
from marc_jax.bound.lagrangian import tighter
from marc_jax.numerics.primitives import best_columns

#: In place of a source, marks a split on relay power.
RELAY = -1
_ROOT = -1


class Split(NamedTuple):
    """A `source` of K + j stands for route j. Where it is below K, `subcarrier` counts blocks."""

    subcarrier: Array
    source: Array
    threshold: Array


class Tree(NamedTuple):
    """Row i is the i-th node solved. Its children are the slots 2i (no) and 2i + 1 (yes) of `open_bound`.

    `first_bound` holds until the root is solved. `prices` are only kept for the children to start from.
    """

    slot: Array
    split: Split
    prices: Array
    first_bound: Array
    open_bound: Array
    closed_bound: Array
    size: Array

    @property
    def bound(self) -> Array:
        """The leaves cover every allocation, so their largest bound holds for all."""
        leaves = jnp.maximum(self.closed_bound, self.open_bound.max())
        return jnp.where(self.size == 0, self.first_bound, leaves)


def new_tree(capacity: int, prices: Array, first_bound: Array) -> Tree:
    index, zeros = jnp.zeros(capacity, jnp.int32), jnp.zeros(capacity, prices.dtype)
    return Tree(
        index,
        Split(index, index, zeros),
        jnp.broadcast_to(prices, (capacity, prices.size)),
        first_bound,
        jnp.full(2 * capacity, -jnp.inf, prices.dtype),
        zeros[0],
        jnp.int32(0),
    )


def next_node(tree: Tree) -> tuple[Array, Array]:
    """The open node with the highest bound: its slot, and its parent's prices."""
    best = best_columns(tree.open_bound)
    return jnp.where(tree.size == 0, _ROOT, best), tree.prices[best // 2]


def restrictions(
    tree: Tree, slot: Array, sources: int, subcarriers: int, routes: int = 0
) -> tuple[Array, RelayRange]:
    """What the node at `slot` allows, a row for each source and then each route; and the relay's range."""
    source_index = jnp.arange(sources + routes, dtype=jnp.int32)[:, None]

    def ascend(carry: tuple[Array, Array, RelayRange]) -> tuple[Array, Array, RelayRange]:
        slot, allowed, (low, high) = carry
        parent, yes = slot // 2, slot % 2 == 1
        subcarrier, source, threshold = (part[parent] for part in tree.split)
        here = jnp.arange(subcarriers, dtype=jnp.int32) == subcarrier
        is_rival = (source_index < sources) == (source < sources) if routes else True
        allowed &= ~(here & (source >= 0) & is_rival & ((source_index == source) != yes))
        here &= source == RELAY
        low = jnp.where(here & yes, jnp.maximum(low, threshold), low)
        high = jnp.where(here & ~yes, jnp.minimum(high, threshold), high)
        return tree.slot[parent], allowed, RelayRange(low, high)

    zeros = jnp.zeros(subcarriers, tree.prices.dtype)
    carry = slot, jnp.ones((sources + routes, subcarriers), bool), RelayRange(zeros, zeros + jnp.inf)
    return jax.lax.while_loop(lambda carry: carry[0] != _ROOT, ascend, carry)[1:]


def add_node(tree: Tree, slot: Array, bound: Array, prices: Array, split: Split, cutoff: Array) -> Tree:
    """Record the solved node at `slot`. If its bound is above `cutoff`, its children are opened with it.

    Otherwise the node is closed, and its bound still counts in the tree's. So any cutoff is safe.
    """
    bound = tighter(jnp.where(slot == _ROOT, tree.first_bound, tree.open_bound[slot]), bound)
    branch = (bound > cutoff) & (tree.size < tree.slot.size)
    rows = jnp.arange(tree.slot.size, dtype=jnp.int32) == tree.size
    slots = jnp.arange(tree.open_bound.size, dtype=jnp.int32)
    children = slots // 2 == tree.size
    open_bound = jnp.where(slots == slot, -jnp.inf, tree.open_bound)
    return Tree(
        jnp.where(rows, slot, tree.slot),
        jax.tree.map(lambda new, old: jnp.where(rows, new, old), split, tree.split),
        jnp.where(rows[:, None], prices, tree.prices),
        tree.first_bound,
        jnp.where(branch & children, bound, open_bound),
        jnp.where(branch, tree.closed_bound, jnp.maximum(tree.closed_bound, bound)),
        tree.size + 1,
    )
