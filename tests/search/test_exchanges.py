"""The exchanges' model of the rate is exact for water-filling, so brute force can judge them there."""

import itertools

import jax
import numpy as np

from marc_jax.runtime.kernel import LANE_AXIS
from marc_jax.search.claims import Claims
from marc_jax.search.exchanges import exchange
from marc_jax.search.ledger import Account, earnings
from marc_jax.search.offers import Offer


def bids_at(gains, price):
    """The value, payment and curvature of each bid under `direct`, for gains above the price."""
    return np.log(gains / price) - 1 + price / gains, 1 - price / gains, np.ones_like(gains)


def nats(gains, budget):
    return np.log(gains * (budget + (1 / gains).sum()) / gains.size).sum() if gains.size else 0


def test_earnings_are_the_water_filled_rate_at_any_price():
    gains = np.array([40.0, 90.0, 25.0])
    for price in (0.3, 1.0, 2.5):
        account = Account(*(part.sum() for part in bids_at(gains, price)))
        np.testing.assert_allclose(earnings(account, 4 * price) + 4 * price, nats(gains, 4), rtol=1e-9)


def test_exchanges_from_the_worst_start_nearly_reach_the_best_owners_and_respect_the_mask():
    count, sources, size, rng = 40, 3, 5, np.random.default_rng(0)
    gains, allowed = 10 ** rng.uniform(2, 3, (count, sources, size)), rng.random((count, sources, size)) > 0.2
    allowed[:, 0] = True
    value, x, curvature = bids_at(gains, 1 / sources)
    zero, prices = np.zeros_like(x), np.tile([1 / sources] * sources + [1e-9], (count, 1))
    claims = Claims(prices, Offer(value, x, zero, curvature, zero, zero), Offer(*[zero[:, :1]] * 6), zero)
    owners = jax.jit(jax.vmap(exchange, axis_name=LANE_AXIS))(
        claims, allowed, np.zeros((count, size), np.int32), np.full(count, 2)
    )

    losses = []
    for gain, may, found in zip(gains, allowed, np.asarray(owners), strict=True):
        earned = {
            owner: sum(nats(gain[k, np.array(owner) == k], size) for k in range(sources))
            for owner in itertools.product(range(sources), repeat=size)
            if may[owner, range(size)].all()
        }
        losses.append(1 - earned[tuple(found.tolist())] / max(earned.values()))
    assert np.median(losses) == 0 and max(losses) < 0.03
