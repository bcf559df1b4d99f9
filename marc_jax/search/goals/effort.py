"""How much of the search under a goal a realisation is worth. The limits on nodes grow with `max_nodes`."""

import jax.numpy as jnp
from jax import Array

from marc_jax.model.scaling import Budget

#: A node costs about K²N, and gains about 1/K. Each of `max_nodes` pays for this much of K³N...
_TREE_WORK = 256
#: ...and for more by the square of the gap over this. So wide a gap comes from few subcarriers that matter.
_USUAL_GAP = 0.01
#: While it is open whether the demands can be met, the gap counts as at least this.
_DOUBT_GAP = 0.05
#: No gap counts as more than this, which limits the time that one realisation can take.
_WIDEST_GAP = 0.08
#: Counting's Newton system has 7K unknowns, and its products cost K²N.
_MOST_COUNTED_SOURCES, _MOST_COUNTING_WORK = 64, 2**23
#: The tree alone soon goes through this many assignments.
_FEW_ASSIGNMENTS = 256
#: For a sum of rates over routes, each tolerance of gap earns this share of `max_nodes`...
_SUM_PATIENCE = 1 / 128
#: ...and each of `max_nodes` pays for this much of K² times the number of blocks, at most.
_SUM_WORK = 1024


def is_worth_counting(sources: int, subcarriers: int) -> bool:
    is_affordable = sources <= _MOST_COUNTED_SOURCES and sources**2 * subcarriers <= _MOST_COUNTING_WORK
    return is_affordable and sources > 2 and sources ** min(subcarriers, 8) > _FEW_ASSIGNMENTS


def is_impatient(
    nodes: Array, gap: Array, is_in_doubt: Array, sources: int, subcarriers: Budget, max_nodes: int
) -> Array:
    """A split tightens the bound only once both parts are solved, so patience ends at odd counts."""
    gap = jnp.fmin(jnp.where(is_in_doubt, jnp.maximum(gap, _DOUBT_GAP), gap), _WIDEST_GAP)
    allowance = _TREE_WORK * max_nodes / sources**3 * (1 + (gap / _USUAL_GAP) ** 2) / subcarriers
    return (nodes % 2 == 1) & (nodes.astype(gap.dtype) + 2 > allowance)


def is_done_with_sum(nodes: Array, tolerances: Array, sources: int, blocks: Budget, max_nodes: int) -> Array:
    """Each relay's power comes in lumps that counting misses, so even a narrow gap is worth nodes."""
    allowance = max_nodes * jnp.fmin(_SUM_PATIENCE * tolerances, _SUM_WORK / sources**2 / blocks)
    return (nodes % 2 == 1) & (nodes.astype(tolerances.dtype) + 2 > allowance)
