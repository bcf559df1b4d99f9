import jax
import numpy as np

from marc_jax.bound.bids import all_sources, bids
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.search.softmax import differentiate, share_subcarriers


@jax.jit
@jax.vmap
def point_at(problem, prices, temperature):
    bidders = all_sources(problem, None, None)
    softmax = share_subcarriers(bidders, bids(get_protocol("ndf"), bidders, prices), temperature)
    return differentiate(bidders, softmax, prices, temperature)


def test_derivatives_are_those_of_the_smoothed_value():
    rng, step = np.random.default_rng(2), 1e-5
    problem = Scaled(
        *(10 * rng.exponential(size=shape) for shape in [(3, 6), (3, 6), 6]), rng.uniform(0.5, 1, 3)
    )
    nudges = step * np.concatenate([np.zeros((1, 5)), np.eye(5), -np.eye(5)])
    prices, temperature = 0.2 * (1 + nudges[:, :4]), 0.3 * (1 + nudges[:, 4])
    batch = jax.tree.map(lambda x: np.broadcast_to(x, (11, *x.shape)), problem)
    point = point_at(batch, prices, temperature)

    def slope(values):
        return (values[1:6] - values[6:]) / (2 * step)

    np.testing.assert_allclose(point.gradient[0], slope(point.smoothed)[:4], atol=1e-7)
    second = slope(point.gradient * 0.2 / prices)
    np.testing.assert_allclose(point.hessian[0], second[:4], atol=1e-6)
    np.testing.assert_allclose(point.drift[0], second[4], atol=1e-6)
