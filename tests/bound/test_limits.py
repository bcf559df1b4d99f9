"""Bids with limited powers, from `box.py` and `corners.py`, against a dense search of the budgets.

Each problem has one subcarrier, so both budgets are 1.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.bids import RelayRange, all_sources
from marc_jax.bound.lagrangian import lagrangian_bound
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.runtime.kernel import LANE_AXIS
from tests.support import PRECISIONS, cases, effective_snr

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]

COUNT = 1500
GRID = np.unique(np.r_[np.linspace(0, 1, 41), np.logspace(-9, 0, 46)])


def in_both_precisions(names, quick):
    everything = [(name, precision) for name in names for precision in PRECISIONS]
    return pytest.mark.parametrize(("name", "precision"), cases(everything, [(quick, "float32")]))


def exact(*arrays):
    return (array.astype(np.float32).astype(float) for array in arrays)


def bounds(name, precision, gains, weight, prices, ends):
    """With the limits and without them."""
    protocol = get_protocol(name)

    def one(gains, weight, prices, ends):
        a, b, c = gains[:, None]
        bidders = all_sources(Scaled(a[None], b[None], c, weight[None]), None, None)
        limited = bidders.limited(protocol, RelayRange(*ends[:, None]))
        return jnp.stack([lagrangian_bound(protocol, some, prices)[0] for some in (limited, bidders)])

    inputs = (array.astype(precision) for array in (gains.T, weight, prices.T, ends.T))
    return np.asarray(jax.jit(jax.vmap(one, axis_name=LANE_AXIS))(*inputs), float).T


def searched(name, gains, weight, prices, ends):
    """The Lagrangian's highest value on a grid, and for each p at DF's kink too."""
    (a, b, c), (low, high), p = gains, ends, GRID[:, None, None]
    q = low + (high - low) * GRID[:, None] + 0 * p
    q = np.concatenate([q, np.clip((b - a) * p / np.maximum(c, 1e-300), low, high)], 1)
    rate = weight * np.log1p(effective_snr(name, a * p, b * p, c * q))
    return (rate + prices[0] * (1 - p) + prices[1] * (1 - q)).max((0, 1))


def draw(rng, lowest, highest):
    """Gains at a level between these decades, and prices around what the budgets earn."""
    level = 10 ** rng.uniform(lowest, highest, COUNT)
    gains = level * 10 ** (rng.choice([0.3, 1, 4], COUNT) * rng.uniform(-1, 1, (3, COUNT)))
    weight = 10 ** rng.uniform(-2, 0, COUNT)
    prices = (
        weight * level / (1 + level) * 10 ** (rng.choice([1, 5], COUNT) * rng.uniform(-1, 0.3, (2, COUNT)))
    )
    return exact(gains * (rng.random(gains.shape) > 0.05), weight, prices)


@in_both_precisions(["af", "cf"], "af")
def test_a_box_holds_its_maximum_and_hardly_more(name, precision):
    rng = np.random.default_rng(0)
    gains, weight, prices = draw(rng, -5, 5)
    low, high = np.sort(rng.random((2, COUNT)) ** 3, 0)
    (ends,) = exact(np.stack([low * (rng.random(COUNT) < 0.5), np.where(rng.random(COUNT) < 0.5, 1, high)]))
    limited, _ = bounds(name, precision, gains, weight, prices, ends)
    best = searched(name, gains, weight, prices, ends)
    assert (limited >= best).all()
    assert np.quantile(limited / best, 0.99) < 1.01


@in_both_precisions(["ndf", "adf", "direct"], "ndf")
def test_corners_hold_the_maximum_within_the_budgets_and_tighten_faint_bids(name, precision):
    gains, weight, prices = draw(np.random.default_rng(1), -12, -2)
    ends = np.stack([np.zeros(COUNT), np.ones(COUNT)])
    limited, plain = bounds(name, precision, gains, weight, prices, ends)
    assert (limited >= searched(name, gains, weight, prices, ends)).all()
    assert (limited <= plain * (1 + 1e-4)).all() and (limited < 0.01 * plain).mean() > 0.2
