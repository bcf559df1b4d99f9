"""Short bursts run together in hurried rounds, which must change nothing but the time."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled, scale
from marc_jax.numerics.primitives import select_tree
from marc_jax.runtime.kernel import LANE_AXIS, Hurriable, in_any_lane
from marc_jax.runtime.lanes import Queue, Shared, Stages
from tests.support import as_numpy, each, reference, rough_problems


class Tally(NamedTuple):
    bursts: jax.Array
    waits: jax.Array
    looks_quick: jax.Array
    done: jax.Array


@dataclasses.dataclass(frozen=True)
class Bursts(Hurriable):
    """Four bursts, long where `c` is 1. `waits` counts the short ones that ran beside a long one."""

    start = finish = None

    def looks_quick(self, state):
        return state.looks_quick

    def advance(self, protocol, problem, state, is_hurried=None):
        is_long = problem.c[state.bursts] == 1
        is_dropped = is_long & is_hurried
        waits = state.waits + (in_any_lane(is_long & ~is_dropped) & ~is_long).astype(np.int32)
        after = Tally(state.bursts + 1, waits, jnp.array(True), state.bursts == 3)
        return select_tree(is_dropped, state._replace(looks_quick=jnp.array(False)), after)


def test_every_burst_is_done_once_and_short_ones_seldom_wait():
    count, used = 1024, 1000
    is_long = np.random.default_rng(0).random((count, 4)) < [1, 0.2, 0.2, 0.2]
    zeros, no = np.zeros(count, np.int32), np.zeros(count, bool)
    stages, queue = Stages(Bursts(), Bursts(), None, False, 32), Queue(Tally(zeros, zeros, no, no), zeros[:1])
    scaled = Scaled(zeros, zeros, is_long.astype(np.int32), zeros)
    state = stages.advance(
        jax.tree.map(jnp.asarray, scaled), queue, np.arange(count) >= used, Shared({}, None), None
    ).state
    np.testing.assert_array_equal(state.bursts, 4 * (np.arange(count) < used))
    # Taking turns in order, nearly all would.
    assert int(state.waits.sum()) < 0.05 * (~is_long[:used]).sum()


def assert_same_where(rows, one, other):
    jax.tree.map(lambda a, b: np.testing.assert_array_equal(a[rows], b[rows]), one, other)


@pytest.mark.costly
@pytest.mark.usefixtures("as_in_a_kernel")
@pytest.mark.parametrize("protocol", each(["af", "ndf"], ["af"]))
def test_a_hurried_node_is_solved_as_usual_or_left_as_it_was(protocol):
    rule, kernel = get_protocol(protocol), mj.Dual()
    problems = reference("k2_n4", np.float32)[0], rough_problems(0, 200, 2, 4, np.float32)
    scaled = scale(jax.tree.map(lambda *leaves: np.concatenate(leaves), *problems))
    state = jax.jit(jax.vmap(lambda one: kernel.start(rule, one, True)))(scaled)
    advance = jax.jit(
        jax.vmap(lambda *given: kernel.advance(rule, *given), (0, 0, None), axis_name=LANE_AXIS)
    )
    state, kept, dropped = as_numpy(state), 0, 0
    for _ in range(7):
        usual, hurried = (as_numpy(advance(scaled, state, hurry)) for hurry in (False, True))
        is_kept, is_dropped = ~state.done & hurried.looks_quick, ~state.done & ~hurried.looks_quick
        before = state._replace(looks_quick=hurried.looks_quick)
        assert_same_where(is_dropped, hurried, before)
        # A closed node has no children, so its split is never read, and is not chosen in a hurry.
        assert_same_where(is_kept, *(s._replace(tree=s.tree._replace(split=None)) for s in (hurried, usual)))
        kept, dropped = kept + is_kept.sum(), dropped + is_dropped.sum()
        state = usual._replace(done=usual.done | state.done)
    assert kept > 20 and dropped > 20
