import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.bids import RelayRange, bids, open_market
from marc_jax.bound.lagrangian import hold_auction, summarise
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.runtime.kernel import LANE_AXIS
from tests.support import each, effective_snr, priced_gains


def point_at(protocol):
    def one(problem, prices, ends, temperature):
        market = open_market(problem, None, None if protocol.is_concave else RelayRange(*ends))
        return summarise(market, hold_auction(protocol, market, prices, temperature), prices, temperature)

    return jax.jit(jax.vmap(one, axis_name=LANE_AXIS))


@pytest.mark.parametrize("name", each(["af", "ndf", "cf"], ["af"]))
def test_float32_bound_covers_its_own_rounding(name, optimised):
    """At any prices, and on one subcarrier, where no other term can hide an error."""
    count, rng = 100_000, np.random.default_rng(0)
    ratios = priced_gains(count, seed=5)
    # Budgets worth as little as the surplus of a gain that is barely above its price.
    prices = 10 ** rng.uniform(-7, 0, (count, 1)) * 10 ** (
        rng.choice([0, -6], (count, 2)) * rng.random((count, 2))
    )
    a, b, c = ratios * prices[:, [0, 0, 1]].T
    problem = Scaled(a[:, None, None], b[:, None, None], c[:, None], np.ones((count, 1)))
    ends = rng.choice([0, 0, 0.5], (count, 1)), rng.choice([1, np.inf], (count, 1))
    single = jax.tree.map(lambda x: x.astype(np.float32), (problem, prices, ends, prices[:, 0]))
    protocol = get_protocol(name)
    bound = np.asarray(point_at(protocol)(*single).bound)
    exact = np.asarray(point_at(protocol)(*jax.tree.map(lambda x: x.astype(np.float64), single)).value)
    assert (bound >= exact).all()
    assert np.median(bound / exact) < 1 + 2e-5


@pytest.mark.parametrize("name", each(["af", "cf"], ["cf"]))
def test_bids_within_a_relay_range_are_the_ranges_maximum(name):
    count, rng = 300, np.random.default_rng(1)
    a, b, c = 10 ** rng.uniform([[-1], [0], [0]], [[1], [3], [3]], (3, count))
    low = rng.random(count) ** 2 * (rng.random(count) > 0.3)
    high = np.where(rng.random(count) > 0.3, low + rng.random(count) ** 2, np.inf)
    market = open_market(Scaled(a[None], b[None], c, np.ones(1)), None, RelayRange(low, high))
    one = jax.vmap(lambda prices: bids(get_protocol(name), market, prices), axis_name=LANE_AXIS)
    modes = jax.tree.map(lambda part: np.asarray(part)[0, 0], jax.jit(one)(jnp.ones((1, 2))))

    x = np.linspace(0, 1, 150)[:, None, None] ** 2
    y = low + (np.minimum(high, np.maximum(low, 1)) - low) * np.linspace(0, 1, 150)[:, None] ** 2
    searched = (np.log1p(effective_snr(name, a * x, b * x, c * y)) - x - y).max((0, 1))
    best = np.maximum(*(mode.value + mode.slack for mode in modes))
    assert (best >= searched - 1e-12).all() and (best <= searched + 1e-3).all()
    assert all(((mode.y >= low) & (mode.y <= high)).all() for mode in modes)


def test_derivatives_are_those_of_the_smoothed_value():
    rng, step = np.random.default_rng(2), 1e-5
    problem = Scaled(
        *(10 * rng.exponential(size=shape) for shape in [(3, 6), (3, 6), 6]), rng.uniform(0.5, 1, 3)
    )
    nudges = step * np.concatenate([np.zeros((1, 5)), np.eye(5), -np.eye(5)])
    prices, temperature = 0.2 * (1 + nudges[:, :4]), 0.3 * (1 + nudges[:, 4])
    batch = jax.tree.map(lambda x: np.broadcast_to(x, (11, *x.shape)), problem)
    point = point_at(get_protocol("ndf"))(batch, prices, None, temperature)

    def slope(values):
        return (values[1:6] - values[6:]) / (2 * step)

    np.testing.assert_allclose(point.gradient[0], slope(point.smoothed)[:4], atol=1e-7)
    second = slope(point.gradient * 0.2 / prices)
    np.testing.assert_allclose(point.hessian[0], second[:4], atol=1e-6)
    np.testing.assert_allclose(point.drift[0], second[4], atol=1e-6)
