import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.bids import all_sources, bids
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.search.offers import make_offers, plan_probes
from marc_jax.search.shares import differentiate, share_subcarriers

pytestmark = pytest.mark.usefixtures("as_in_a_kernel")

STEP = 1e-6


@jax.jit
def nudged_points(problem, temperature):
    """At prices of 0.2, and with each of the four a step higher, then lower. Each remembers its shares."""
    protocol = get_protocol("ndf")
    bidders = all_sources(problem, None, None).limited(protocol, None)

    def point_at(prices):
        offers = make_offers(bidders, bids(protocol, bidders, prices), plan_probes(protocol, bidders), prices)
        roots = share_subcarriers(bidders, offers, (0.0,) * len(offers), temperature).roots
        return differentiate(bidders, share_subcarriers(bidders, offers, roots, temperature), prices)

    return jax.vmap(point_at)(
        0.2 * (1 + STEP * jnp.concatenate([jnp.zeros((1, 4)), jnp.eye(4), -jnp.eye(4)]))
    )


def points_at(temperature):
    rng = np.random.default_rng(2)
    gains = (10 * rng.exponential(size=shape) for shape in [(3, 6), (3, 6), 6])
    return nudged_points(Scaled(*gains, rng.uniform(0.5, 1, 3)), temperature)


def slope(values):
    return (values[1:5] - values[5:]) / (2 * STEP)


def test_when_cold_the_derivatives_are_those_of_the_bound():
    points = points_at(1e-8)
    np.testing.assert_allclose(points.gradient[0], slope(points.value), atol=1e-7)
    np.testing.assert_allclose(points.hessian[0], slope(points.gradient * 0.2 / points.prices), atol=1e-6)
    assert 0 <= points.regret[0] < 1e-12


def test_when_warm_the_hessian_follows_the_shares_too():
    """Only roughly, since the level comes from one Newton step."""
    points = points_at(0.3)
    expected = slope(points.gradient * 0.2 / points.prices)
    np.testing.assert_allclose(points.hessian[0], expected, atol=0.03 * abs(expected).max())
    assert np.linalg.eigvalsh(points.hessian[0]).min() > 0 and points.regret[0] > 0.01
