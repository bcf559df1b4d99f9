"""The priced optimum of one subcarrier must be global: the bound is only as true as it is."""

import functools

import jax
import numpy as np
import pytest

from marc_jax.bound.margin import MARGIN
from marc_jax.model.protocols import get_protocol
from tests.support import ALL_PROTOCOLS, effective_snr, priced_gains

pytestmark = pytest.mark.accuracy

GOLDEN = (5**0.5 - 1) / 2


def golden_maximum(function, low, high, steps):
    for _ in range(steps):
        left, right = high - GOLDEN * (high - low), low + GOLDEN * (high - low)
        rising = function(left) < function(right)
        low, high = np.where(rising, left, low), np.where(rising, high, right)
    return function((low + high) / 2)


@functools.cache
def dense_search(protocol, count=1500):
    """A grid over 24 decades of x, refined at each of its peaks; y by a search of its concave problem."""
    gains = priced_gains(count, seed=1)

    def best_at(gains, log_x):
        a, b, c = gains
        x = np.exp(log_x)

        def value(y):
            return np.log1p(effective_snr(protocol, a * x, b * x, c * y)) - x - y

        ends = np.full_like(x, -60.0), np.zeros_like(x)
        return np.maximum(value(0 * x), golden_maximum(lambda log_y: value(np.exp(log_y)), *ends, 48))

    grid = np.log(np.unique(np.r_[np.logspace(-24, -3, 50), np.logspace(-3, 0, 40), np.linspace(0.1, 1, 30)]))
    # Each of two slots is worth a unit of payment.
    grid += np.log(2 if protocol == "two-slot" else 1)
    values = best_at(gains[..., None], np.tile(grid, (count, 1)))
    padded = np.pad(values, ((0, 0), (1, 1)), constant_values=-np.inf)
    case, peak = np.nonzero((values >= padded[:, :-2]) & (values >= padded[:, 2:]))
    low, high = grid[np.maximum(peak - 1, 0)], grid[np.minimum(peak + 1, grid.size - 1)]
    best = np.maximum(values.max(1), 0)
    np.maximum.at(best, case, golden_maximum(lambda log_x: best_at(gains[:, case], log_x), low, high, 36))
    return gains, best


def modes(protocol, gains, dtype):
    found = jax.jit(get_protocol(protocol).modes)(*gains.astype(dtype))
    return jax.tree.map(lambda *parts: np.array(parts, np.float64), *found)


def at_best(found, part):
    return np.take_along_axis(part, found.value.argmax(0)[None], 0)[0]


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_no_dense_search_beats_the_modes(protocol, dtype):
    gains, searched = dense_search(protocol)
    found = modes(protocol, gains, dtype)
    assert all(np.isfinite(part).all() for part in found)
    ceiling = (found.value + found.slack).max(0)
    scale = searched + at_best(found, found.x + found.y)
    eps = np.finfo(dtype).eps
    # Half the margin is left for summing. Values under eps² lie below the gains' own rounding.
    assert (ceiling + MARGIN[np.dtype(dtype).name] / 2 * scale + 4 * eps**2 + 1e-22 >= searched).all()
    assert np.quantile((ceiling - searched) / (scale + 1e-6), 0.98) < 1e-5


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_each_mode_earns_its_value(protocol, dtype):
    a, b, c = gains = priced_gains(50_000, seed=2)
    found = modes(protocol, gains, dtype)
    assert all(np.isfinite(part).all() for part in found)
    assert (found.x >= 0).all() and (found.y >= 0).all() and (found.slack >= 0).all()
    rate = np.log1p(effective_snr(protocol, a * found.x, b * found.x, c * found.y))
    error = np.abs(rate - found.x - found.y - found.value)
    assert (error <= 16 * np.finfo(dtype).eps * (rate + found.x + found.y)).all()


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_float32_never_misses_what_float64_finds(protocol):
    gains = priced_gains(200_000, seed=3)
    single, double = modes(protocol, gains, np.float32), modes(protocol, gains, np.float64)
    best = double.value.max(0)
    # A gain's last bit is worth eps times the payment, or eps² at the threshold.
    allowance = MARGIN["float32"] / 2 * (best + at_best(double, double.x + double.y)) + 1e-13
    assert ((single.value + single.slack).max(0) + allowance >= best).all()


@pytest.mark.parametrize("protocol", ALL_PROTOCOLS)
def test_curvature_is_the_powers_response_to_prices(protocol):
    gains = 10 ** np.random.default_rng(4).uniform(0, 3, (3, 500))
    step = 1e-6

    def powers(source_price, relay_price):
        found = modes(protocol, gains / np.array([[source_price], [source_price], [relay_price]]), np.float64)
        return at_best(found, found.x) / source_price, at_best(found, found.y) / relay_price

    by_source = np.subtract(powers(1 - step, 1), powers(1 + step, 1)) / (2 * step)
    by_relay = np.subtract(powers(1, 1 - step), powers(1, 1 + step)) / (2 * step)
    found = modes(protocol, gains, np.float64)
    for expected, part in ((by_source[0], found.hxx), (by_source[1], found.hxy), (by_relay[1], found.hyy)):
        np.testing.assert_allclose(at_best(found, part), expected, rtol=1e-4, atol=1e-7)
