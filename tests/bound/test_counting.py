import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.bound.bids import open_market
from marc_jax.bound.counting import Terms, certify
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled, objective_unit, scale
from marc_jax.runtime.kernel import LANE_AXIS
from marc_jax.search import node
from marc_jax.search.guess import first_prices
from marc_jax.search.prices import search_prices
from marc_jax.search.terms import negotiate
from tests.support import as_numpy, cases, check_solution, each, priced_gains, reference, rough_problems

COUNTED = ["af", "cf", "direct"]


def certified(name, problem, terms):
    def one(problem, terms):
        return certify(get_protocol(name), open_market(problem, None, None), terms)

    return np.asarray(jax.jit(jax.vmap(one))(problem, terms))


def test_the_bound_is_the_documented_formula():
    rng = np.random.default_rng(0)
    gain, weights = rng.exponential(5, (50, 3, 7)), rng.uniform(0.5, 1, (50, 3))
    terms = Terms(
        rng.random((50, 7)),
        rng.random((50, 3, 7)) < 0.7,
        rng.integers(0, 5, (50, 3)).astype(float),
        rng.uniform(0.1, 1, (50, 2, 3)),
        rng.random((50, 2, 3)),
        rng.random(50),
    )
    ratio = np.maximum((weights[..., None] * gain)[:, None] / terms.prices[..., None], 1)
    bid = weights[:, None, :, None] * (np.log(ratio) - 1 + 1 / ratio)
    fee, count = terms.fees * [[1], [-1]], terms.limit[:, None] + [[0], [1]]
    profit = np.maximum(bid - terms.rent[:, None, None] - fee[..., None] * terms.counted[:, None], 0)
    sides = 7 * terms.prices + fee * count + profit.sum(-1)
    expected = 7 * terms.relay_price + terms.rent.sum(-1) + sides.max(1).sum(-1)
    bound = certified("direct", Scaled(gain, gain, gain[:, 0], weights), terms)
    assert (bound >= expected).all()
    np.testing.assert_allclose(bound, expected, rtol=1e-8)


@pytest.mark.parametrize("name", each(COUNTED, ["af"]))
def test_float32_bound_covers_its_own_rounding(name, optimised):
    """On one subcarrier, with rents and fees that cancel most of the bid."""
    count, rng = 50_000, np.random.default_rng(0)
    price = 10 ** rng.uniform(-7, 0, count)
    a, b, c = priced_gains(count, seed=6) * price
    problem = Scaled(a[:, None, None], b[:, None, None], c[:, None], np.ones((count, 1)))
    amounts = 10 ** rng.uniform(-8, 1.5, (count, 3, 1)) * (rng.random((count, 3, 1)) < 0.7)
    terms = Terms(
        amounts[:, 0],
        np.ones((count, 1, 1), bool),
        rng.integers(0, 2, (count, 1)).astype(float),
        np.tile(price[:, None, None], (1, 2, 1)),
        amounts[:, 1:],
        price,
    )

    def in_dtype(tree, dtype):
        return jax.tree.map(lambda leaf: leaf if leaf.dtype == bool else leaf.astype(dtype), tree)

    single = in_dtype((problem, terms), np.float32)
    bound, exact = certified(name, *single), certified(name, *in_dtype(single, np.float64))
    assert (bound >= exact).all() and np.median(bound / exact) < 1 + 2e-5


def negotiated(name, scaled, allowed):
    """The counting bound and the plain one, in scaled units."""
    protocol = get_protocol(name)

    def one(scaled, allowed):
        market = open_market(scaled, allowed, None)
        found = search_prices(protocol, market, first_prices(protocol, market), 0.1, 3e-6, jnp.float32(0))
        return certify(protocol, market, negotiate(market, found)[0]), found.bound

    return as_numpy(jax.jit(jax.vmap(one, axis_name=LANE_AXIS))(scaled, allowed))


def water_filled(gains, budget):
    """The most nats from `gains` `[..., M]`: the best over how many of the strongest get power."""
    gains, best = -np.sort(-gains.astype(np.longdouble)), 0
    with np.errstate(all="ignore"):
        for used in range(1, gains.shape[-1] + 1):
            floors = 1 / gains[..., :used]
            powers = (budget + floors.sum(-1, keepdims=True)) / used - floors
            nats = np.log1p(powers / floors).sum(-1)
            best = np.maximum(best, np.where((powers >= 0).all(-1), nats, 0))
    return best + np.zeros(gains.shape[:-1])


def test_covers_brute_force_under_the_masks_of_branching():
    rng, scaled = np.random.default_rng(0), scale(rough_problems(3, 500, 3, 5, np.float32))
    allowed = (rng.random((500, 3, 5)) > 0.3) | (np.arange(3)[:, None] == rng.integers(0, 3, (500, 1, 5)))
    best = np.zeros(500)
    for owner in map(np.array, itertools.product(range(3), repeat=5)):
        nats = sum(scaled.weights[:, k] * water_filled(scaled.a[:, k, owner == k], 5) for k in range(3))
        best = np.where(allowed[:, owner, range(5)].all(-1), np.maximum(best, nats), best)
    counted, plain = negotiated("direct", scaled, allowed)
    assert (counted >= best).all() and (counted < 0.999 * plain).any()


@pytest.mark.parametrize(
    ("name", "set_name"), cases(list(itertools.product(COUNTED, ["k4_n4", "k2_n16", "k5_n64_weighted"])), [])
)
def test_lies_between_the_best_allocation_and_the_plain_bound(name, set_name):
    problem, data = reference(set_name, np.float32)
    bound = negotiated(name, scale(problem), np.ones(problem.gain_sd.shape, bool))[0] * objective_unit(
        problem
    )
    best, plain = data[f"best_{name}"], data[f"bound_{name}"]
    assert (bound >= best).all()
    assert (np.minimum(bound, plain) - best).sum() < 0.8 * (plain - best).sum()


@pytest.mark.parametrize(
    ("name", "precision"), cases([(n, p) for n in COUNTED for p in ("float32", "float64")], [])
)
def test_no_false_bound_on_rough_problems(name, precision, monkeypatch):
    problem = rough_problems(2, 64, 6, 24, precision)
    solution = as_numpy(mj.solve(problem, name, mj.Dual(max_nodes=8)))
    check_solution(problem, name, solution)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    monkeypatch.setattr(node, "counting_pays", lambda *_: False)
    rival = mj.solve(as_numpy(problem, np.float64), name, mj.Dual(tolerance=1e-7, max_nodes=24))
    assert (solution.upper_bound >= np.asarray(rival.objective)).all()


@pytest.mark.parametrize("name", each(COUNTED, ["direct"]))
def test_twenty_sources_need_hardly_a_tree(name):
    problem = mj.Scenario(sources=20, subcarriers=256).sample(jax.random.key(0), 8)
    solution = mj.solve(problem, name)
    check_solution(problem, name, solution)
    assert solution.converged.all() and solution.gap.min() > 0 and np.median(solution.iterations) == 1
