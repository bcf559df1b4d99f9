"""The ledger's model of the rate is exact for water-filling, so brute force can judge them there."""

import itertools

import jax
import numpy as np
import pytest

from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from marc_jax.runtime.kernel import LANE_AXIS
from marc_jax.search.claims import Claims
from marc_jax.search.exchanges import exchange, exchange_at_equal_powers
from marc_jax.search.ledger import Account, earnings
from marc_jax.search.offers import Offer

pytestmark = pytest.mark.usefixtures("as_in_a_kernel")


def bids_at(gains, price):
    """The value, payment and curvature of each bid under `direct`, for gains above the price."""
    return np.log(gains / price) - 1 + price / gains, 1 - price / gains, np.ones_like(gains)


def nats(gains, budget):
    return np.log(gains * (budget + (1 / gains).sum()) / gains.size).sum() if gains.size else 0


def exchanged(gains, allowed, owners, longest):
    count, sources, _ = gains.shape
    value, x, curvature = bids_at(gains, 1 / sources)
    zero, prices = np.zeros_like(x), np.tile([1 / sources] * sources + [1e-9], (count, 1))
    claims = Claims(
        prices,
        Offer(value, x, zero, curvature, zero, zero),
        Offer(*[zero[:, :1]] * 6),
        zero,
        np.full(len(zero), float(zero.shape[-1])),
    )
    longest = longest.astype(np.int32)
    return np.asarray(jax.jit(jax.vmap(exchange, axis_name=LANE_AXIS))(claims, allowed, owners, longest))


def test_earnings_are_the_water_filled_rate_at_any_price():
    gains = np.array([40.0, 90.0, 25.0])
    for price in (0.3, 1.0, 2.5):
        account = Account(*(part.sum() for part in bids_at(gains, price)))
        np.testing.assert_allclose(earnings(account, 4 * price) + 4 * price, nats(gains, 4), rtol=1e-9)


def test_exchanges_from_the_worst_start_nearly_reach_the_best_owners_and_respect_the_mask():
    count, sources, size, rng = 40, 3, 5, np.random.default_rng(0)
    gains, allowed = 10 ** rng.uniform(2, 3, (count, sources, size)), rng.random((count, sources, size)) > 0.2
    allowed[:, 0] = True
    owners = exchanged(gains, allowed, np.zeros((count, size), np.int32), np.full(count, 2))

    losses = []
    for gain, may, found in zip(gains, allowed, owners, strict=True):
        earned = {
            owner: sum(nats(gain[k, np.array(owner) == k], size) for k in range(sources))
            for owner in itertools.product(range(sources), repeat=size)
            if may[owner, range(size)].all()
        }
        losses.append(1 - earned[tuple(found.tolist())] / max(earned.values()))
    assert np.median(losses) == 0 and max(losses) < 0.03


def test_a_surplus_travels_along_a_chain_that_is_long_enough():
    """The first source has three subcarriers and the last has one. Only neighbours can trade, at a loss."""
    start, even = np.int32([0, 0, 0, 1, 1, 2, 2, 3, 3, 4]), np.arange(10) // 2
    rows, longest = np.arange(5)[:, None], np.arange(6)
    fields = np.where(start == rows, 100.0, 97.0), (start == rows) | (even == rows), start
    owners = exchanged(*(np.stack([field] * longest.size) for field in fields), longest)
    np.testing.assert_array_equal(owners, [start] * 4 + [even] * 2)


def test_no_single_move_helps_after_exchanges_at_equal_powers():
    count, sources, size, rng = 30, 4, 9, np.random.default_rng(1)
    a, b = 10 ** rng.uniform(-1, 1, (2, count, sources, size))
    problems = Scaled(a, b, 10 ** rng.uniform(-1, 1, (count, size)), rng.uniform(0.5, 1, (count, sources)))
    starts, is_wanted = rng.integers(0, 2, (count, size), np.int32), np.arange(count) > 0
    improve = jax.vmap(lambda *one: exchange_at_equal_powers(get_protocol("af"), *one), axis_name=LANE_AXIS)
    owners = np.asarray(jax.jit(improve)(problems, starts, is_wanted))
    np.testing.assert_array_equal(owners[0], starts[0])

    def rate(row, owner):
        power = size / np.bincount(owner)[owner]
        A, B, C = a[row, owner, range(size)] * power, b[row, owner, range(size)] * power, problems.c[row]
        return problems.weights[row, owner] @ np.log1p(A + B * C / (1 + B + C))

    for row in range(1, count):
        moves = itertools.product(range(size), range(sources))
        best = max(rate(row, np.where(np.arange(size) == n, k, owners[row])) for n, k in moves)
        assert rate(row, starts[row]) < rate(row, owners[row]) >= best * (1 - 1e-6)
