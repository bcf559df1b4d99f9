import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.bids import RelayRange, all_sources, bids
from marc_jax.bound.lagrangian import bound_without_prices, lagrangian_bound, tighter
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.runtime.kernel import LANE_AXIS
from tests.bound.guesses import guessed_prices, least_prices, spoilt, tiled_reference
from tests.support import PROTOCOLS, each, effective_snr, priced_gains

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]


def bound_and_value(name, problem, prices, ends=None):
    """The bound, and D without any allowance."""
    protocol = get_protocol(name)

    def one(problem, prices, ends):
        bidders = all_sources(problem, None, None if protocol.is_concave or not ends else RelayRange(*ends))
        bound, modes = lagrangian_bound(protocol, bidders, prices)
        highest = jnp.stack([mode.value for mode in modes]).max((0, 1))
        return bound, highest.sum() + highest.size * prices.sum()

    return map(np.asarray, jax.jit(jax.vmap(one, axis_name=LANE_AXIS))(problem, prices, ends))


@pytest.mark.parametrize("name", each(PROTOCOLS, ["ndf"]))
def test_no_prices_give_a_false_bound(name, dtype):
    problem, best = tiled_reference(name, dtype)
    prices = spoilt(guessed_prices(name, problem), np.random.default_rng(0))
    bound, _ = bound_and_value(name, problem, prices)
    assert not (bound < best).any()
    assert np.isnan(bound).mean() < 0.2 and (bound < 1.1 * best).mean() > 0.05


@pytest.mark.parametrize("name", each(["af", "cf"], []))
def test_no_relay_range_that_excludes_nothing_gives_a_false_bound(name, dtype):
    problem, best = tiled_reference(name, dtype)
    rng = np.random.default_rng(0)
    ends = [rng.choice(values, problem.c.shape) for values in ([0, np.nan], [4, 1e30, np.inf, np.nan])]
    prices = spoilt(guessed_prices(name, problem), rng, share=0.1)
    bound, _ = bound_and_value(name, problem, prices, [end.astype(dtype) for end in ends])
    assert not (bound < best).any() and (bound < 1.1 * best).mean() > 0.05


@pytest.mark.parametrize("name", PROTOCOLS)
def test_without_prices_only_a_dead_problem_has_a_finite_bound(name):
    for a, b, c, weight in itertools.product([0.0, 1e-6], repeat=4):
        problem = Scaled(np.array([[0, a]]), np.array([[0, b]]), np.array([1, c]), np.array([weight]))
        carried = weight * effective_snr(name, 1e9 * a, 1e9 * b, 1e9 * c)
        bound = bound_without_prices(get_protocol(name), all_sources(problem, None, None))
        assert bound == (np.inf if carried else 0)


def test_a_nan_never_replaces_a_bound():
    np.testing.assert_array_equal(tighter(np.full(4, 2.0), np.array([1, 3, np.nan, np.inf])), [1, 2, 2, 2])


@pytest.mark.parametrize("name", each(PROTOCOLS, ["af"]))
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
    prices = np.maximum(prices, least_prices(problem))
    ends = rng.choice([0, 0, 0.5], (count, 1)), rng.choice([1, np.inf], (count, 1))
    single = jax.tree.map(lambda x: x.astype(np.float32), (problem, prices, ends))
    bound, _ = bound_and_value(name, *single)
    _, exact = bound_and_value(name, *jax.tree.map(lambda x: x.astype(np.float64), single))
    assert (bound >= exact).all()
    assert np.median(bound / exact) < 1 + 2e-5


@pytest.mark.parametrize("name", each(["af", "cf"], ["cf"]))
def test_bids_within_a_relay_range_are_the_ranges_maximum(name):
    count, rng = 300, np.random.default_rng(1)
    a, b, c = 10 ** rng.uniform([[-1], [0], [0]], [[1], [3], [3]], (3, count))
    low = rng.random(count) ** 2 * (rng.random(count) > 0.3)
    high = np.where(rng.random(count) > 0.3, low + rng.random(count) ** 2, np.inf)
    bidders = all_sources(Scaled(a[None], b[None], c, np.ones(1)), None, RelayRange(low, high))
    one = jax.vmap(lambda prices: bids(get_protocol(name), bidders, prices), axis_name=LANE_AXIS)
    modes = jax.tree.map(lambda part: np.asarray(part)[0, 0], jax.jit(one)(jnp.ones((1, 2))))

    x = np.linspace(0, 1, 150)[:, None, None] ** 2
    y = low + (np.minimum(high, np.maximum(low, 1)) - low) * np.linspace(0, 1, 150)[:, None] ** 2
    searched = (np.log1p(effective_snr(name, a * x, b * x, c * y)) - x - y).max((0, 1))
    best = np.maximum(*(mode.value + mode.slack for mode in modes))
    assert (best >= searched - 1e-12).all() and (best <= searched + 1e-3).all()
    assert all(((mode.y >= low) & (mode.y <= high)).all() for mode in modes)
