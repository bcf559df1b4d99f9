"""The stages of a price step, on a quadratic whose answers are known."""

import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.search.cooling import COOLING, assess, plan_cooling
from marc_jax.search.newton import newton_move, newton_step
from marc_jax.search.softmax import Point
from marc_jax.search.trust import review_trial

BEST = np.array([1.0, 2.0])
CURVATURE = np.array([[3.0, 1.0], [1.0, 2.0]])
NO_FLOOR = np.zeros(2)


def point_at(prices, regret=0.0):
    prices = jnp.asarray(prices, float)
    slope = CURVATURE @ (prices - BEST)
    value = 10 + (prices - BEST) @ slope / 2
    hessian = prices[:, None] * CURVATURE * prices
    return Point(prices, jnp.array(0.01), value, value, jnp.array(regret), prices * slope, hessian, 0 * slope)


def test_near_the_minimum_the_move_is_newtons():
    point = point_at(BEST * [1.0001, 0.9998])
    move = newton_move(point, newton_step(point, np.ones(2), NO_FLOOR), False, COOLING)
    np.testing.assert_allclose(point.prices * (1 + move), BEST, atol=2e-7)


def test_a_cooling_move_aims_at_the_colder_minimum():
    """A slope that is proportional to the temperature moves the minimum in proportion."""
    tilt = np.array([1e-4, -2e-4])
    warm, cold = (BEST - np.linalg.solve(CURVATURE, share * tilt) for share in (1, COOLING))
    point = point_at(warm)._replace(gradient=np.zeros(2), drift=warm * tilt)
    move = newton_move(point, newton_step(point, np.ones(2), NO_FLOOR), True, COOLING)
    np.testing.assert_allclose(point.prices * (1 + move), cold, atol=1e-9)


def test_a_price_at_its_floor_stays_and_none_falls_to_zero():
    point = point_at([50.0, 80.0])
    free, pinned = (newton_step(point, np.full(2, 2.5), floor) for floor in (NO_FLOOR, np.array([50.0, 0])))
    assert abs(pinned.step[0]) < 1e-15 and pinned.step[1] < 0
    flat = point._replace(hessian=0 * point.hessian)
    for newton in (free, newton_step(flat, np.full(2, 2.5), NO_FLOOR)):
        move = newton_move(point, newton, False, COOLING)
        assert (move > -1).all() and (move < 0).all()


def test_a_lower_trial_is_kept_and_widens_the_radii():
    review = review_trial(point_at([0.5, 2]), point_at([0.9, 2]), jnp.full(2, 0.1), 0.0)
    assert review.accepted and (review.radius > 0.1).all()
    np.testing.assert_array_equal(review.kept.prices, [0.9, 2])


def test_an_overshoot_retreats_to_the_bottom_and_reins_in_that_price_alone():
    review = review_trial(point_at([0.5, 2]), point_at([3, 2]), jnp.full(2, 2.0), jnp.inf)
    assert not review.accepted
    np.testing.assert_allclose(review.kept.prices * (1 + review.retreat), BEST)
    np.testing.assert_allclose(review.radius, [1, 2])


def test_a_trial_that_is_not_a_number_is_refused():
    old = point_at([0.5, 2])
    review = review_trial(old, point_at([0.9, 2])._replace(smoothed=jnp.nan), jnp.ones(2), jnp.inf)
    assert not review.accepted and 0.5 < old.prices[0] * (1 + review.retreat[0]) < 0.9


@pytest.mark.parametrize(
    ("prices", "regret", "expected"),
    [
        (BEST, 0.1, (True, False)),
        (BEST, 0.0, (False, True)),
        (2 * BEST, 0.1, (False, False)),
        (2 * BEST, 0.0, (False, False)),
    ],
    ids=["warm minimum", "cold minimum", "warm and far", "cold and far"],
)
def test_it_cools_at_a_warm_minimum_and_settles_at_a_cold_one(prices, regret, expected):
    point = point_at(prices, regret)
    schedule = plan_cooling(point.prices, 4, 0.1)
    assert assess(schedule, point, newton_step(point, np.ones(2), NO_FLOOR), 1e-6) == expected


def test_cheap_budgets_start_inflated_and_end_at_their_true_size():
    cheap, dear = (plan_cooling(jnp.full(2, price), 4, 0.1) for price in (1e-5, 1.0))
    assert cheap.inflation(cheap.first_temperature) > 1000
    assert cheap.inflation(cheap.first_temperature * COOLING**6) == 0
    assert dear.inflation(dear.first_temperature) == 0
