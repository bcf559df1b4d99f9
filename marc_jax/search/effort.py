"""How much of the search a realisation is worth. All limits grow with `max_nodes`."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols import Protocol

#: With two sources about one subcarrier is tied, and one split does what counting would.
LEAST_COUNTED_SOURCES = 3
#: A node's cost grows as K²N, the size of its matrix products. Each of `max_nodes` pays for this much tree...
_TREE_WORK = 4096
#: ...and for this much counting, though never for less than `_LEAST_COUNTING_WORK`.
_COUNTING_WORK, _LEAST_COUNTING_WORK = 2**16, 2**23
#: A tree needs a depth for each source, so what a node gains falls as this power of their number, down
#: to this share of what it gains for two. From there on, counting does most of a node's work.
_DECLINE, _LEAST_YIELD = 3.2, 1 / 32
#: On DF's kink the relay's demand comes in lumps, which counting misses, so its nodes gain less again.
_LEAST_KINK_YIELD = 1 / 80
#: Without counting, whole subcarriers leave a gap of about (K/N)²/8. Prices need only an eighth of that.
_USEFUL_PRECISION = 1 / 64
#: A chain of exchanges has this many moves at most. Each longer one costs another pass over all bids.
_LONGEST_CHAIN = 6
#: The root and its two parts.
_FIRST_SPLIT_NODES = 3


class Effort(NamedTuple):
    """`capacity` is the tree's size, and `patience` the nodes to spend for each tolerance of open gap.

    Prices for all sources are not worth finding more finely than `useful_precision`. An exchange moves up to
    `first_chain` subcarriers in the roundings that often close the gap, and `later_chain` after those.
    """

    capacity: int
    most_nodes: Array | int
    patience: float
    counts: bool
    useful_precision: Array | float
    first_chain: int
    later_chain: int

    def longest_chain(self, node: Array, has_counted: Array | bool) -> Array:
        """The short chains get one try before counting, or else as many as a first split takes."""
        is_early = (node == 0) & jnp.logical_not(has_counted) if self.counts else node < _FIRST_SPLIT_NODES
        return jnp.where(is_early, jnp.int32(self.first_chain), jnp.int32(self.later_chain))

    def is_spent(self, nodes: Array, gap_in_tolerances: Array) -> Array:
        """A split tightens the bound only once both parts are solved, so patience ends at odd counts."""
        allowance = jnp.asarray(self.patience * gap_in_tolerances)
        is_impatient = (nodes % 2 == 1) & (nodes.astype(allowance.dtype) + 1 > allowance)
        return (nodes >= self.most_nodes) | is_impatient


def can_afford_counting(sources: int, subcarriers: int, max_nodes: int) -> bool:
    return sources * sources * subcarriers <= max(_COUNTING_WORK * max_nodes, _LEAST_COUNTING_WORK)


def plan_effort(
    protocol: Protocol,
    sources: int,
    size: int,
    has_owners: bool,
    max_nodes: int,
    tolerance: Array | float,
    padded_from: Array | None = None,
) -> Effort:
    """`size` is N, or less than twice the N in `padded_from`, on which the effort then depends."""
    if has_owners:
        nodes = 1 if protocol.is_concave else max_nodes
        return Effort(nodes, nodes, float("inf"), False, 0, 0, 0)
    is_affordable = can_afford_counting(sources, size, max_nodes)
    gain = max((2 / sources) ** _DECLINE, _LEAST_KINK_YIELD if protocol.has_kink else _LEAST_YIELD)
    split_columns = _TREE_WORK * max_nodes // (2 * sources * sources)
    fewest = size if padded_from is None else size // 2 + 1
    capacity = min(1 + 2 * (split_columns // fewest), max_nodes)
    subcarriers = size if padded_from is None else padded_from
    most_nodes = jnp.minimum(1 + 2 * (split_columns // jnp.asarray(subcarriers, jnp.int32)), capacity)
    counts = sources >= LEAST_COUNTED_SOURCES and is_affordable
    precision = (
        0 if is_affordable else jnp.minimum(_USEFUL_PRECISION * (sources / subcarriers) ** 2, tolerance)
    )
    chains = 2 if sources >= LEAST_COUNTED_SOURCES else 0, min(max(sources, 2), _LONGEST_CHAIN)
    return Effort(capacity, most_nodes, max_nodes * gain, counts, precision, *chains)
