import itertools

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.bound.bids import RelayRange, all_sources
from marc_jax.bound.counting import Terms, counting_bound
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled, objective_unit, scale
from marc_jax.runtime.kernel import LANE_AXIS
from marc_jax.search.claims import claims_of
from marc_jax.search.guess import first_prices
from marc_jax.search.prices import search_prices
from marc_jax.search.terms import search_terms
from tests.bound.guesses import guessed_prices, least_prices, spoilt, tiled_reference
from tests.support import (
    PRECISIONS,
    PROTOCOLS,
    as_numpy,
    cases,
    check_solution,
    each,
    priced_gains,
    reference,
    rough_problems,
    shortfall,
)

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]


def with_terms(name, problem, terms):
    def one(problem, terms):
        return counting_bound(get_protocol(name), all_sources(problem, None, None), terms)[0]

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
    bound = with_terms("direct", Scaled(gain, gain, gain[:, 0], weights), terms)
    assert (bound >= expected).all()
    np.testing.assert_allclose(bound, expected, rtol=1e-8)


@pytest.mark.parametrize("name", each(PROTOCOLS, ["direct"]))
def test_no_terms_give_a_false_bound(name, dtype):
    problem, best = tiled_reference(name, dtype)
    rng, prices = np.random.default_rng(0), guessed_prices(name, problem)
    count, sources, subcarriers = problem.a.shape
    mean_bid = best[:, None] / subcarriers
    amounts = [
        mean_bid * rng.uniform(-0.2, 1.5, (count, subcarriers)),
        rng.integers(0, 2 * subcarriers, (count, sources)) / 2,
        prices[:, None, :-1] * np.exp(0.2 * rng.standard_normal((count, 2, sources))),
        mean_bid[..., None] * rng.uniform(-0.5, 1, (count, 2, sources)),
        prices[:, -1],
    ]
    rent, *others = (spoilt(amount.astype(dtype), rng, share=0.02) for amount in amounts)
    bound = with_terms(name, problem, Terms(rent, rng.random(problem.a.shape) < 0.9, *others))
    assert not (bound < best).any()
    assert np.isnan(bound).mean() < 0.2 and (bound < 1.5 * best).mean() > 0.05


def test_terms_outside_the_proof_cannot_undercut_one_sources_exact_optimum():
    """The best price is 3/4 and the bid 0.64, so some of these terms make the bound tight."""
    fees = [-0.3, 0, 0.6, 5]
    grid = itertools.product([-0.5, 0, 0.3], [-1.5, 0, 0.5, 1], [-1, 0.75], fees, fees, [-0.1, 0])
    rent, limit, price, charge, subsidy, relay_price = np.array(list(grid)).T[..., None]
    ones = np.ones((len(rent), 1, 1))
    terms = Terms(
        rent, ones > 0, limit, np.stack([price] * 2, 1), np.stack([charge, subsidy], 1), relay_price[:, 0]
    )
    bound = with_terms("direct", Scaled(3 * ones, ones, ones[:, 0], ones[:, 0]), terms)
    assert np.log(4) <= bound.min() < np.log(4) * (1 + 1e-9)


@pytest.mark.parametrize("name", each(PROTOCOLS, ["af"]))
def test_float32_bound_covers_its_own_rounding(name, optimised):
    """On one subcarrier, with rents and fees that cancel most of the bid."""
    count, rng = 50_000, np.random.default_rng(0)
    price = 10 ** rng.uniform(-7, 0, count)
    a, b, c = priced_gains(count, seed=6) * price
    problem = Scaled(a[:, None, None], b[:, None, None], c[:, None], np.ones((count, 1)))
    price = np.maximum(price, least_prices(problem).max(1))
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
    bound, exact = with_terms(name, *single), with_terms(name, *in_dtype(single, np.float64))
    assert (bound >= exact).all() and np.median(bound / exact) < 1 + 2e-5


def with_chosen_terms(name, scaled, allowed, best):
    """The counting bound and the plain one, in scaled units. The search tries to undercut `best`."""
    protocol = get_protocol(name)

    def one(scaled, allowed, best):
        zero = 0 * scaled.c
        bidders = all_sources(scaled, allowed, None).limited(protocol, RelayRange(zero, zero + np.inf))
        found = search_prices(protocol, bidders, first_prices(protocol, bidders), 0.1, 3e-6, zero[0])
        plain, aim = found.bound, best * (1 - 1e-5)
        counted = search_terms(
            protocol, bidders, claims_of(found, scaled.budget), plain, aim, plain - aim, 1e-5 * plain
        )
        return counted.bound, plain

    return as_numpy(jax.jit(jax.vmap(one, axis_name=LANE_AXIS))(scaled, allowed, best.astype(scaled.c.dtype)))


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


@pytest.mark.costly
@pytest.mark.parametrize("precision", each(PRECISIONS, ["float32"]))
def test_covers_brute_force_under_the_masks_of_branching(precision):
    rng, scaled = np.random.default_rng(0), scale(rough_problems(3, 500, 3, 5, precision))
    allowed = (rng.random((500, 3, 5)) > 0.3) | (np.arange(3)[:, None] == rng.integers(0, 3, (500, 1, 5)))
    best = np.zeros(500)
    for owner in map(np.array, itertools.product(range(3), repeat=5)):
        nats = sum(scaled.weights[:, k] * water_filled(scaled.a[:, k, owner == k], 5) for k in range(3))
        best = np.where(allowed[:, owner, range(5)].all(-1), np.maximum(best, nats), best)
    counted, plain = with_chosen_terms("direct", scaled, allowed, best)
    assert (counted >= best).all() and (counted < 0.999 * plain).any()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "set_name"),
    [
        *itertools.product(PROTOCOLS, ["k4_n4"]),
        *itertools.product(["af", "cf", "direct"], ["k2_n16", "k5_n64_weighted"]),
    ],
)
def test_lies_between_the_best_allocation_and_the_plain_bound(name, set_name, dtype):
    problem, data = reference(set_name, dtype)
    best, plain, unit = data[f"best_{name}"], data[f"bound_{name}"], np.asarray(objective_unit(problem))
    bound = (
        with_chosen_terms(name, scale(problem), np.ones(problem.gain_sd.shape, bool), best / unit)[0] * unit
    )
    assert (bound >= best).all()
    assert (np.minimum(bound, plain) - best).sum() < 0.8 * (plain - best).sum()


@pytest.mark.parametrize(("name", "precision"), cases(list(itertools.product(PROTOCOLS, PRECISIONS)), []))
def test_no_false_bound_on_rough_problems_against_every_assignment(name, precision):
    problem = rough_problems(2, 256, 4, 4, precision)
    solution = as_numpy(mj.solve(problem, name))
    check_solution(problem, name, solution)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    owners = np.array(list(itertools.product(range(4), repeat=4)))
    tiled = jax.tree.map(lambda leaf: np.repeat(leaf[:, None], len(owners), 1), as_numpy(problem, np.float64))
    rivals = mj.allocate_power(tiled, name, owners, "joint")
    check_solution(tiled, name, rivals)
    best = np.asarray(rivals.objective).max(1)
    assert (solution.upper_bound >= best).all()
    assert shortfall(solution, best)[solution.converged].max() <= 5e-5 and solution.converged.mean() > 0.9
