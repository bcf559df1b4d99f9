"""`dual` on the reference sets and on rough problems. Most cases share one size, and so one compilation."""

import itertools

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.release.stored import check_against_releases
from tests.support import (
    PRECISIONS,
    PROTOCOLS,
    as_numpy,
    cases,
    check_solution,
    reference,
    rough_problems,
    shortfall,
)

#: The mean shortfall from the best known objective, and the mean gap, that each set allows.
TARGETS = {
    "k2_n4": (1e-5, 1e-4),
    "k4_n4": (1e-5, 1e-4),
    "k2_n16": (1e-4, 5e-4),
    "k2_n256": (2e-5, 1e-4),
    "k5_n64_weighted": (1e-4, 1e-3),
    "k2_n32_extreme": (1e-4, 1),
}
SMALL = [("af", "float32"), ("cf", "float32"), ("ndf", "float32"), ("adf", "float64"), ("direct", "float64")]
small_cases = pytest.mark.parametrize(
    ("protocol", "precision"), cases(list(itertools.product(PROTOCOLS, PRECISIONS)), SMALL)
)
QUICK = [(protocol, "k2_n4", precision) for protocol, precision in SMALL]
FEW = [(protocol, precision, 48) for protocol, precision in SMALL]


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("protocol", "name", "precision"), cases(list(itertools.product(PROTOCOLS, TARGETS, PRECISIONS)), QUICK)
)
def test_meets_the_reference(protocol, name, precision):
    problem, data = reference(name, precision)
    solution = as_numpy(mj.solve(problem, protocol))
    check_solution(problem, protocol, solution)
    best, bound = data[f"best_{protocol}"], solution.upper_bound
    assert (bound >= best).all() and (bound >= solution.objective).all()
    assert shortfall(solution, best).mean() <= TARGETS[name][0]
    assert solution.gap.mean() <= TARGETS[name][1]
    np.testing.assert_allclose(solution.gap * bound, bound - solution.objective, atol=1e-9)
    assert (solution.gap[solution.converged] <= mj.Dual().tolerance).all()
    assert solution.converged.all() or "extreme" in name
    assert (solution.price_steps >= solution.iterations).all()
    np.testing.assert_array_equal(mj.upper_bound(problem, protocol), bound)
    check_against_releases(solution, "dual", protocol, name)


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("protocol", "precision", "count"),
    cases([*itertools.product(PROTOCOLS, PRECISIONS, [512]), *FEW], FEW),
)
def test_rough_problems_give_no_false_bound(protocol, precision, count):
    problem = rough_problems(0, count, 2, 4, precision)
    solution = as_numpy(mj.solve(problem, protocol))
    check_solution(problem, protocol, solution)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(solution))
    assert (solution.gap >= 0).all() and solution.converged.mean() > 0.9
    for owner in itertools.product(range(2), repeat=4):
        rival = mj.allocate_power(problem, protocol, np.array(owner), "separate")
        check_solution(problem, protocol, rival)
        assert (solution.upper_bound >= np.asarray(rival.objective)).all()


@small_cases
def test_units_and_order_do_not_matter(protocol, precision):
    problem = jax.tree.map(lambda leaf: leaf[:24], reference("k2_n4", precision)[0])
    a, b, c, budgets, relay, _ = jax.tree.leaves(problem)
    budgets, weights = budgets * np.float32([1, 3]), np.array([1.5, 1])
    expected = mj.solve(mj.Problem(a, b, c, budgets, relay, weights), protocol)
    for unit in (1e13, 1e-13):
        solution = mj.solve(
            mj.Problem(a * unit, b * unit, c * unit, budgets / unit, relay / unit, weights), protocol
        )
        np.testing.assert_allclose(solution.objective, expected.objective, rtol=1e-5)
        np.testing.assert_allclose(solution.source_price / unit, expected.source_price, rtol=1e-2, atol=1e-5)
    order = [2, 0, 3, 1]
    shuffled = mj.Problem(
        a[:, ::-1, order], b[:, ::-1, order], c[:, order], budgets[:, ::-1], relay, weights[::-1]
    )
    np.testing.assert_allclose(mj.solve(shuffled, protocol).objective, expected.objective, rtol=1e-5)


@pytest.mark.parametrize(("protocol", "precision"), [case for case in SMALL if case[1] == "float64"])
def test_prices_are_what_one_more_unit_earns(protocol, precision):
    problem = jax.tree.map(lambda leaf: leaf[:16], reference("k2_n4", precision)[0])
    a, b, c, budgets, relay, _ = jax.tree.leaves(problem)
    solution = mj.solve(problem, protocol)
    prices = np.c_[solution.source_price, solution.relay_price]
    for node, step in enumerate(0.01 * np.eye(3)):
        more, less = (
            mj.solve(mj.Problem(a, b, c, budgets + s[:2], relay + s[2]), protocol).objective
            for s in (step, -step)
        )
        np.testing.assert_allclose(prices[:, node], (more - less) / 0.02, rtol=0.02, atol=1e-3)


@small_cases
def test_what_should_be_silent_gets_no_power(protocol, precision):
    """Subcarrier 3 is far too weak for any power, and the relay is of no use on subcarrier 2."""
    problem = jax.tree.map(lambda leaf: leaf[:24], reference("k2_n4", precision)[0])
    a, b, c, budgets, relay, _ = jax.tree.leaves(problem)
    weak, deaf = np.array([[1, 1, 1, 1e-6], [1, 1, 1e-6, 1]], precision)
    solution = mj.solve(mj.Problem(a * weak, b * weak, c * deaf, budgets, relay), protocol)
    has_others = (solution.owner[:, :3] == solution.owner[:, 3:]).any(1)
    is_binding = has_others & (solution.relay_price > 1e-3)
    silent = np.r_[solution.source_power[has_others, 3], solution.relay_power[is_binding, 2:].ravel()]
    assert (silent == 0).mean() > 0.9 and silent.max() < 1e-4


@pytest.mark.accuracy
@pytest.mark.costly
def test_the_effort_cap_shows_and_the_bound_still_holds():
    problem, data = reference("k2_n4")
    solution = as_numpy(mj.solve(problem, "direct", mj.Dual(max_nodes=2), history=True))
    assert solution.iterations.max() == 2 and 0 < solution.converged.mean() < 1
    np.testing.assert_array_equal(solution.converged, solution.gap <= mj.Dual().tolerance)
    assert (solution.upper_bound >= data["best_direct"]).all()
    assert solution.history.shape == (128, 3)
    np.testing.assert_allclose(solution.history[:, -1], solution.objective, rtol=1e-12)


@pytest.mark.accuracy
def test_nothing_to_send_gives_zero_with_proof():
    ones = np.ones((3, 2, 4))
    gains = ones * np.array([0, 1, 1])[:, None, None]
    solution = mj.solve(mj.Problem(gains, gains, ones[:, 0], [[1], [0], [1]], 1, [[1], [1], [0]]), "adf")
    for field in (solution.objective, solution.upper_bound, solution.gap):
        np.testing.assert_array_equal(field, 0)
    assert solution.converged.all()


RIVALS = ["random+equal", "greedy+separate", "hungarian+joint", "gradient", "exhaustive"]


@pytest.mark.parametrize(
    ("protocol", "size", "method"),
    cases(
        list(itertools.product(PROTOCOLS, ["1x1", "1x5", "3x1", "5x3"], RIVALS)),
        [("direct", "3x1", method) for method in RIVALS[:2]],
    ),
)
@pytest.mark.costly
def test_odd_sizes_agree_with_every_method(protocol, size, method):
    problem = rough_problems(1, 64, *map(int, size.split("x")), np.float32)
    solution = mj.solve(problem, protocol)
    check_solution(problem, protocol, solution)
    rival = mj.solve(problem, protocol, method, key=jax.random.key(0))
    check_solution(problem, protocol, rival)
    assert (solution.upper_bound >= rival.objective).all()
    assert (shortfall(solution, np.asarray(rival.objective))[np.asarray(solution.converged)] <= 5.1e-5).all()


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("protocol", "size"),
    cases([(p, "16x3276") for p in PROTOCOLS] + [("af", "64x4096"), ("ndf", "64x256")], []),
)
def test_carriers_of_real_size(protocol, size):
    sources, subcarriers = map(int, size.split("x"))
    problem = mj.Scenario(sources=sources, subcarriers=subcarriers).sample(jax.random.key(0), 2)
    solution = mj.solve(problem, protocol)
    check_solution(problem, protocol, solution)
    assert solution.gap.min() >= 0 and solution.gap.mean() < (1e-4 if subcarriers > 3000 else 1e-3)
