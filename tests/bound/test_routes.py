"""With relays, blocks and mixtures, the accounts are the documented sums, and the tree covers every route."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from marc_jax.bound.goal_bound import Prices, open_account
from marc_jax.bound.goal_counting import GoalTerms, open_counted_account
from marc_jax.bound.routes import with_routes
from marc_jax.bound.tree import Split, add_node, new_tree, next_node, restrictions
from marc_jax.model.goals import SumRate
from marc_jax.model.protocols import get_protocol
from marc_jax.model.resource_blocks import BlockSize
from marc_jax.model.scaling import Scaled
from marc_jax.model.utility import Utility
from tests.support import as_numpy, effective_snr

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]
COUNT, K, N, R, SIZE, BLOCKS = 12, 2, 5, 2, 2, 3
#: In the solver's order: those with a relay first.
ROUTES = [("af", 0), ("af", 1), ("ndf", 0), ("ndf", 1), ("two-slot", 0)]


def dense_bids(a, b, c, weight, source_price, relay_price, is_open):
    """`[COUNT, K, BLOCKS]`, from a grid of payments, and DF's kink."""
    grid = np.linspace(0, 1, 121) ** 2
    p = (weight / source_price)[..., None, None, None] * 2 * grid[:, None]
    best = np.full(a.shape, -np.inf)
    for route, (member, relay) in enumerate(ROUTES):
        A, B, gain = (
            a[..., None, None] * p,
            b[:, relay, ..., None, None] * p,
            c[:, None, relay, :, None, None],
        )
        price = relay_price[:, relay, None, None, None, None]
        q = weight[..., None, None, None] / price * grid
        q = np.minimum(q, (B - A).clip(0) / gain) if member == "ndf" else q
        earned = weight[..., None, None, None] * np.log1p(effective_snr(member, A, B, gain * q))
        value = (earned - source_price[..., None, None, None] * p - price * q).max((-2, -1))
        best = np.where(is_open[:, None, route], np.maximum(best, value), best)
    return np.add.reduceat(best, np.arange(0, N, SIZE), -1)


@pytest.mark.costly
def test_both_accounts_match_a_dense_search_over_the_open_routes(dtype):
    rng, protocol = np.random.default_rng(0), get_protocol("two-slot+af+ndf")

    def spread(least, most, *shape):
        return np.float64(np.float32(10 ** rng.uniform(least, most, (COUNT, *shape))))

    a, b, c = spread(-1, 1, K, N), spread(0, 2, R, K, N), spread(0, 2, R, N)
    weights, bonus, source, relay = (
        spread(-0.3, 0, K),
        spread(-2, 0, 2, K),
        spread(-1, 0, 2, K),
        spread(-1, 0, R),
    )
    rent, fees, limit = spread(-1, 0.5, BLOCKS), spread(-2, 0, 2, K), np.ones((COUNT, K))
    is_open, allowed = rng.random((COUNT, len(ROUTES), N)) < 0.5, rng.random((COUNT, K, BLOCKS)) < 0.7
    is_open[:, 1] |= ~is_open.any(1)
    allowed[:, 0] |= ~allowed.any(1)

    def accounts(is_open, allowed, a, b, c, weights, bonus, source, relay, rent, fees, limit):
        zero, problem = 0 * rent[0], Scaled(a, b, c, weights, blocking=BlockSize(SIZE))
        formula = jax.tree.map(lambda x: zero + x, SumRate().formula())
        utility = Utility(formula, weights, 0 * weights, jnp.ones(K + R, a.dtype), zero + 1)
        bidders, prices = (
            with_routes(protocol, problem, allowed, is_open),
            Prices(bonus, source, relay, zero, zero + 1),
        )
        plain, _ = open_account(protocol, bidders, utility, prices._replace(bonus=bonus[0], source=source[0]))
        return plain, open_counted_account(protocol, bidders, utility, GoalTerms(rent, limit, prices, fees))[
            0
        ]

    numbers = as_numpy((a, b, c, weights, bonus, source, relay, rent, fees, limit), dtype)
    plain, counted = as_numpy(jax.jit(jax.vmap(accounts))(is_open, allowed, *numbers), float)
    bids = np.stack(
        [dense_bids(a, b, c, weights + bonus[:, i], source[:, i], relay, is_open) for i in range(2)], 1
    )
    signed = fees * [[1], [-1]]
    profit = (allowed[:, None] * (bids - rent[:, None, None] - signed[..., None]).clip(0)).sum(-1)
    expected = [
        (plain.common, np.where(allowed, bids[:, 0], 0).max(1).sum(1) + N * relay.sum(1)),
        (counted.common, rent.sum(1) + N * relay.sum(1)),
        (counted.earned, profit + N * source + signed * [[1], [2]]),
    ]
    for found, least in expected:
        assert (found >= least).all()
        np.testing.assert_allclose(found, least, rtol=0, atol=2e-3)


@pytest.mark.parametrize("seed", range(4))
def test_splits_on_owners_and_routes_divide_the_allocations_among_the_leaves(seed):
    rng, routes, columns = np.random.default_rng(seed), 3, np.arange(2)
    choices = np.array(list(itertools.product(*[range(K)] * 2, *[range(K, K + routes)] * 2)))
    tree, covered = new_tree(15, jnp.ones(1), jnp.array(np.inf)), np.zeros(len(choices), int)
    while tree.bound > 0:
        slot, _ = next_node(tree)
        allowed = np.asarray(jax.jit(restrictions, static_argnums=(2, 3, 4))(tree, slot, K, 2, routes)[0])
        is_leaf = tree.size >= 7
        covered += bool(is_leaf) * allowed[choices, np.tile(columns, 2)].all(1)
        split = Split(np.int32(rng.integers(2)), np.int32(rng.integers(K + routes)), np.float64(0))
        tree = jax.jit(add_node)(tree, slot, 0.0 if is_leaf else 1.0, tree.prices[0], split, 0.5)
    assert (covered == 1).all()
