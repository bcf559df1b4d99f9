"""The tree's bookkeeping, on a finite set of allocations whose best objective is known."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.tree import RELAY, Split, add_node, new_tree, next_node, restrictions

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]

SOURCES, SUBCARRIERS, CAPACITY = 3, 2, 12
LEVELS = [0.0, 0.5, 1.0, 2.0]
ALLOCATIONS = np.array(list(itertools.product(*[range(SOURCES)] * SUBCARRIERS, *[LEVELS] * SUBCARRIERS)))
OWNER, RELAY_POWER = ALLOCATIONS[:, :SUBCARRIERS].astype(int), ALLOCATIONS[:, SUBCARRIERS:]


@jax.jit
def next_allocations(tree):
    slot, _ = next_node(tree)
    allowed, relay_range = restrictions(tree, slot, SOURCES, SUBCARRIERS)
    low, high = relay_range.within_budget(True, relay_range.low.size)
    # As in the bids, a limit that is NaN excludes nothing.
    inside = allowed[OWNER, np.arange(SUBCARRIERS)] & ~(low > RELAY_POWER) & ~(high < RELAY_POWER)
    return slot, inside.all(1)


@jax.jit
def add(tree, slot, bound, split, cutoff):
    return add_node(tree, slot, bound, tree.prices[0], split, cutoff)


@pytest.mark.parametrize("seed", range(30))
def test_any_splits_and_cutoffs_leave_every_allocation_covered(seed):
    rng = np.random.default_rng(seed)
    objective, tree = (
        rng.random(len(ALLOCATIONS)),
        new_tree(CAPACITY, jnp.ones(SOURCES + 1), jnp.array(np.inf)),
    )
    # It goes on past the tree's capacity.
    for _ in range(CAPACITY + 3):
        slot, inside = next_allocations(tree)
        bound = objective[np.asarray(inside)].max(initial=0) + rng.choice([0, 0, 0, 0.01, np.nan])
        split = Split(
            np.int32(rng.integers(SUBCARRIERS)),
            np.int32(rng.choice([RELAY, *range(SOURCES)])),
            rng.choice([-1, 0.7, 5, np.inf, -np.inf, np.nan, *LEVELS]),
        )
        earlier = tree.bound
        tree = add(tree, slot, bound, split, rng.choice([0, 0.9, 2], p=[0.8, 0.17, 0.03]))
        assert objective.max() <= tree.bound <= earlier
        if tree.open_bound.max() == -np.inf:
            break


@pytest.mark.parametrize(("source", "sizes"), [(1, [96, 48]), (RELAY, [72, 72])])
def test_a_split_divides_the_allocations_between_its_children(source, sizes):
    split, tree, seen = (
        Split(np.int32(1), np.int32(source), np.float64(0.7)),
        new_tree(4, jnp.ones(4), jnp.array(np.inf)),
        [],
    )
    for bound, cutoff in [(9.0, 0.0), (5.0, 6.0), (4.0, 6.0)]:
        slot, inside = next_allocations(tree)
        seen.append(np.asarray(inside))
        tree = add(tree, slot, bound, split, cutoff)
    root, no, yes = seen
    assert root.all() and (no ^ yes).all() and [no.sum(), yes.sum()] == sizes
    assert tree.bound == 5 and tree.open_bound.max() == -np.inf
