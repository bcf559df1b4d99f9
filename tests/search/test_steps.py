"""The Newton step in the prices and its review, on a quadratic whose answers are known."""

import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.search.newton import moved, newton_step
from marc_jax.search.shares import Point
from marc_jax.search.trust import Leg, Trust, review

pytestmark = pytest.mark.usefixtures("as_in_a_kernel")

BEST = np.array([1.0, 2.0])
CURVATURE = np.array([[3.0, 1.0], [1.0, 2.0]])
NO_FLOOR = np.zeros(2)


def point_at(prices):
    prices = jnp.asarray(prices, float)
    slope = CURVATURE @ (prices - BEST)
    value, hessian = 10 + (prices - BEST) @ slope / 2, prices[:, None] * CURVATURE * prices
    return Point(prices, value, 0 * value, prices * slope, hessian, 0 * slope)


def review_of(start, end):
    old = point_at(start)
    step = np.array(end) / old.prices - 1
    leg = Leg(old.prices, old.value, step, abs(old.gradient @ step), jnp.array(False))
    return review(Trust(jnp.ones(2), jnp.array(1.0)), leg, point_at(end), 1e-6)


@pytest.mark.parametrize("has_owners", [False, True])
def test_near_the_minimum_the_step_is_newtons(has_owners):
    point = point_at(BEST * [1.0001, 0.9998])
    newton = newton_step(point, np.ones(2), NO_FLOOR, has_owners)
    np.testing.assert_allclose(moved(point.prices, newton.step, point.elasticity), BEST, atol=2e-7)
    np.testing.assert_allclose(newton.gain, 2 * (point.value - 10), rtol=1e-3)


def test_a_price_at_its_floor_stays_and_none_falls_to_zero():
    point, radius = point_at([50.0, 80.0]), np.full(2, 2.5)
    pinned = newton_step(point, radius, np.array([50.0, 0]), False)
    assert abs(pinned.step[0]) < 1e-15 and pinned.step[1] < 0
    for one in (point, point._replace(hessian=0 * point.hessian)):
        step = newton_step(one, radius, NO_FLOOR, False).step
        for elasticity in (0.0, 1.0, 1e9):
            prices = moved(point.prices, step, jnp.full(2, elasticity))
            assert (prices > 0).all() and (prices < point.prices).all()


def test_progress_widens_the_radii():
    trust, retreats = review_of([0.5, 2], [0.9, 2])
    assert not retreats and (trust.radius > 1).all() and trust.boldness == 1


def test_a_wall_means_a_retreat_and_reins_in_that_price_alone():
    trust, retreats = review_of([0.95, 2], [1.9, 2])
    assert retreats and trust.boldness < 1
    assert trust.radius[0] < 1 < trust.radius[1]
