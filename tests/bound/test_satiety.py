"""The limits on sated sources' powers lose no allocation, and the bids cover all that is within them."""

import functools

import jax
import numpy as np
import pytest

from marc_jax.bound.bids import RelayRange, all_sources, bids
from marc_jax.bound.margin import at_most
from marc_jax.bound.satiety import held_to_needs
from marc_jax.model.goals import get_goal
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from marc_jax.runtime.kernel import LANE_AXIS
from tests.goal_support import GOALS, goal_of
from tests.support import as_numpy

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]
COUNT, K, N = 200, 3, 4


def snr(name, A, B, C):
    return A + B * C / (B + C + 1 if name == "af" else C + 1 + B / (A + 1))


@functools.cache
def compiled(name):
    protocol = get_protocol(name)

    def one(problem, utility, relay_range, ceiling, prices):
        bidders = all_sources(problem, None, None).limited(protocol, relay_range)
        bidders = held_to_needs(protocol, bidders, utility, ceiling, True)
        return bidders.most_power, jax.numpy.maximum(*map(at_most, bids(protocol, bidders, prices)))

    return jax.jit(jax.vmap(one, axis_name=LANE_AXIS))


@pytest.mark.parametrize("name", ["af", "cf"])
@pytest.mark.parametrize("goal", GOALS)
def test_a_limit_just_meets_the_need_and_no_powers_within_it_beat_the_bid(name, goal, dtype):
    rng = np.random.default_rng(0)

    def spread(least, most, *shape, zeros=0.0):
        size = COUNT, *shape
        return np.float64(np.float32(10 ** rng.uniform(least, most, size) * (rng.random(size) >= zeros)))

    a, b, c = spread(-4, 4, K, N, zeros=0.2), spread(-4, 4, K, N), spread(-4, 4, N)
    weights, demands = spread(-1, 0, K, zeros=0.3), spread(-6, 1, K, zeros=0.3)
    low, ceiling, prices = spread(-5, 0, N, zeros=0.3), spread(-5, 1), spread(-4, 1, K + 1)
    high, ceiling[:20] = np.float64(np.float32(low + spread(-4, 0.4, N))), np.inf
    formula = jax.tree.map(lambda x: np.full(COUNT, x), get_goal(goal_of(goal)).formula())
    utility = Utility(formula, weights, demands, np.ones((COUNT, K + 1)), np.full(COUNT, 100.0))
    arguments = Scaled(a, b, c, np.ones_like(weights)), utility, RelayRange(low, high), ceiling, prices
    most, bid = map(np.float64, compiled(name)(*as_numpy(arguments, dtype)))

    needs = demands
    if goal == "max-min":
        needs = np.maximum(demands, weights * np.where(weights > 0, ceiling[:, None], 0))
    elif goal != "min-power":
        needs = np.where(weights > 0, np.inf, demands)
    needs = np.broadcast_to(np.where(needs > 0, needs, np.inf)[..., None], most.shape)
    rates, is_held = np.log1p(snr(name, a * most, b * most, (c * low)[:, None])), most < N
    assert is_held.mean() > 0.1 and (most <= N).all()
    assert (rates >= needs)[is_held].all() and (rates <= 1.02 * needs).all()

    p = most[..., None, None] * np.append(0, np.geomspace(1e-4, 1, 30))[:, None]
    q = np.linspace(low, high, 12, axis=-1)[:, None, :, None]
    A, B, C = a[..., None, None] * p, b[..., None, None] * p, c[:, None, :, None, None] * q
    paid = prices[:, :K, None, None, None] * p + prices[:, K, None, None, None, None] * q
    best = (np.log1p(snr(name, A, B, C)) - paid).max((-2, -1))
    assert (bid >= best - 4 * np.finfo(dtype).eps * np.abs(best)).all()
