"""Relays, blocks and mixtures in the solvers. Each size, protocol and precision is a long compilation."""

import dataclasses

import jax
import numpy as np
import pytest

import marc_jax as mj
from benchmarks.hard_sets import cell
from marc_jax.model.problem import with_fields
from tests.goal_support import GOALS, REFERENCE_ERROR, advantage, bound_of, check_proof, goal_of
from tests.network_support import best_by_scipy, network_reference, rough_networks, with_relays
from tests.support import FIELDS, PRECISIONS, as_numpy, check_solution, reference, user_rates

MIXTURE = "adf+cf+two-slot"
OPTIMISED = [pytest.mark.slow, pytest.mark.accuracy]
REFERENCES = [
    ("relays", "adf"),
    ("relays", "af"),
    ("blocks", "adf"),
    ("blocks", "af"),
    ("mixed", "two-slot"),
    ("mixed", MIXTURE),
]
MARKS = {
    ("relays", "adf", "float32"): pytest.mark.costly,
    ("relays", "adf", "float64"): OPTIMISED,
    ("mixed", MIXTURE, "float32"): OPTIMISED,
}
#: These share the programs of the set `relays`.
both_precisions = pytest.mark.parametrize(
    "precision", [pytest.param(name, marks=MARKS["relays", "adf", name]) for name in PRECISIONS]
)


def with_limits(problem):
    """Demands that most draws can meet, and a total budget that binds."""
    dtype, budgets = problem.weights.dtype, problem.source_budget.sum(-1) + problem.relay_budget.sum(-1)
    demands = np.random.default_rng(0).uniform(0.05, 0.5, problem.weights.shape)
    return with_fields(problem, min_rate=demands.astype(dtype), total_budget=(0.6 * budgets).astype(dtype))


@pytest.mark.parametrize(
    ("name", "protocol", "precision"),
    [
        pytest.param(*case, precision, marks=MARKS.get((*case, precision), pytest.mark.slow))
        for case in REFERENCES
        for precision in PRECISIONS
    ],
)
def test_reaches_and_bounds_the_reference(name, protocol, precision):
    problem, data = network_reference(name, precision)
    goals = [goal for goal in GOALS if f"best_{protocol}_{goal}" in data]
    assert goals
    for goal in goals:
        solution, best = as_numpy(mj.solve(problem, protocol, goal=goal)), data[f"best_{protocol}_{goal}"]
        check_proof(problem, protocol, goal, solution)
        assert (solution.upper_bound >= best * (1 - REFERENCE_ERROR)).all()
        assert np.abs(advantage(goal, solution.objective, best)).max() <= 2e-4
        assert solution.gap.mean() < 2e-4 and solution.feasible.all()
        np.testing.assert_array_equal(mj.upper_bound(problem, protocol, goal=goal), solution.upper_bound)
        if goal == "sum-rate":
            check_solution(problem, protocol, solution)
            assert solution.rate_price is None


@both_precisions
@pytest.mark.parametrize("goal", GOALS)
def test_every_goal_meets_scipy_over_all_owners_and_relays(goal, precision):
    problem = with_limits(network_reference("relays", precision)[0])
    solution = as_numpy(mj.solve(problem, "adf", goal=goal_of(goal)))
    check_proof(problem, "adf", goal, solution)
    assert solution.converged.all()
    row = GOALS.index(goal)
    best = best_by_scipy(jax.tree.map(lambda leaf: np.float64(leaf[row]), problem), "adf", goal)
    assert advantage(goal, bound_of(goal, solution)[row], best) >= 0
    assert abs(advantage(goal, solution.objective[row], best)) <= 1e-4


@both_precisions
@pytest.mark.parametrize("goal", ["sum-rate", "max-min", "energy-efficiency"])
def test_on_rough_problems_another_relay_never_harms_and_their_order_is_no_matter(goal, precision):
    problem = rough_networks(0, 64, 2, 3, 2, precision)
    dead = with_fields(problem, gain_rd=problem.gain_rd * np.array([[1], [0]], precision))
    both, swapped, one = (
        as_numpy(mj.solve(x, "adf", goal=goal_of(goal)))
        for x in (problem, with_relays(problem, [1, 0]), dead)
    )
    check_proof(problem, "adf", goal, both)
    assert (one.objective <= both.upper_bound).all() and (both.objective > 1.01 * one.upper_bound).any()
    assert (swapped.objective <= both.upper_bound).all() and (both.objective <= swapped.upper_bound).all()
    assert np.median(both.gap) <= mj.Dual().tolerance and both.converged.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(
    "protocol", [pytest.param("adf", marks=pytest.mark.accuracy), "adf+two-slot", MIXTURE]
)
@pytest.mark.parametrize("goal", GOALS)
def test_derivatives_in_every_field_match_differences(goal, protocol):
    problem, exact, step = with_limits(network_reference("relays")[0]), mj.Dual(tolerance=1e-8), 1e-4

    def optimum(problem):
        return mj.optimal_rate(problem, protocol, exact, goal=goal_of(goal))

    value, pull_back = jax.vjp(optimum, problem)
    slopes, rng = as_numpy(pull_back(np.ones(value.shape))[0]), np.random.default_rng(0)
    for name in [*FIELDS, "min_rate", "total_budget"]:
        field = getattr(problem, name)
        change = field * rng.uniform(-1, 1, field.shape)
        up, down = (optimum(with_fields(problem, **{name: field + x * change})) for x in (step, -step))
        found = (getattr(slopes, name) * change).reshape(len(value), -1).sum(1)
        np.testing.assert_allclose(found / value, (up - down) / (2 * step) / value, 0, 1e-3, False, name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "protocol"),
    [pytest.param("relays", "adf", marks=pytest.mark.accuracy), ("relays", "af"), ("mixed", MIXTURE)],
)
@pytest.mark.parametrize("field", ["source_budget", "relay_budget"])
def test_the_price_of_an_empty_budget_is_its_first_units_worth(name, protocol, field):
    problem, exact = network_reference(name)[0], mj.Dual(tolerance=1e-9)
    first = np.zeros_like(getattr(problem, field))
    first.reshape(8, -1)[:, 0] = 1
    # A first unit is worth something only on a subcarrier that no other source uses.
    problem.gain_sd[:, 1, -1] = problem.gain_sr[..., 1, -1] = 0
    empty, moved = (
        mj.solve(
            with_fields(problem, **{field: getattr(problem, field) * (1 - first) + x * first}),
            protocol,
            exact,
        )
        for x in (0, 1e-5)
    )
    price = (getattr(empty, field.replace("budget", "price")) * first).reshape(8, -1).sum(1)
    np.testing.assert_allclose(price, (moved.objective - empty.objective) / 1e-5, rtol=1e-2, atol=2e-3)


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["sum-rate", "min-power"])
@pytest.mark.parametrize("method", [pytest.param("joint", marks=pytest.mark.accuracy), "exhaustive"])
def test_relays_a_short_block_and_a_mixture_together_meet_scipy(method, goal):
    protocol = "two-slot+ndf"
    problem = with_limits(with_fields(network_reference("relays", np.float32)[0], block_size=2))
    if method == "joint":
        owners = [0, 0, 1], [1, 1, 0]
        solutions = [mj.allocate_power(problem, protocol, owner, method, goal=goal) for owner in owners]
    else:
        solutions = [mj.solve(problem, protocol, method, goal=goal)]
        assert (solutions[0].iterations == 4).all()
    for solution in solutions:
        check_proof(problem, protocol, goal, solution)
    better = np.fmin if goal == "min-power" else np.fmax
    found = better.reduce([np.where(x.feasible, x.objective, np.nan) for x in solutions])
    bound = better.reduce([bound_of(goal, x) for x in solutions])
    for row in range(4):
        best = best_by_scipy(
            jax.tree.map(lambda leaf, row=row: np.float64(leaf[row]), problem), protocol, goal
        )
        assert advantage(goal, bound[row], best) >= 0 and abs(advantage(goal, found[row], best)) <= 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("precision", [pytest.param("float32", marks=pytest.mark.accuracy), "float64"])
def test_a_full_carrier_with_three_relays(precision):
    fields = cell(np.random.default_rng(7), 4, 16, 3276, 30e3, relays=3)
    problem = mj.Problem(**as_numpy(fields, precision), block_size=12)
    solution, baseline = (as_numpy(mj.solve(problem, MIXTURE, method)) for method in ("dual", "greedy+equal"))
    for one in (solution, baseline):
        check_solution(problem, MIXTURE, one)
    assert solution.gap.mean() < 2e-4 and (baseline.objective < solution.objective).all()
    assert set(solution.relay.ravel()) == {0, 1, 2} and {0, 2} <= set(solution.protocol_index.ravel())


@pytest.mark.slow
def test_ties_between_equal_relays_are_shared_out():
    """On flat channels, R twins that serve N / R subcarriers each are as good as one with all their power."""
    gains = np.random.default_rng(0).exponential(size=(3, 16, 1, 1)) * np.ones((1, 48))
    a, b, c = 0.2 * gains[0], 20 * gains[1], gains[2, :, 0]
    twins = mj.Problem(a, np.stack([b] * 3, 1), np.stack([c] * 3, 1), 48, 16)
    solution, pooled = mj.solve(twins, "adf"), mj.solve(mj.Problem(a, b, c, 48, 48), "adf")
    np.testing.assert_allclose(solution.objective, pooled.objective, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("precision", PRECISIONS)
def test_more_protocols_never_harm_and_larger_blocks_never_help(precision):
    problem = rough_networks(1, 32, 3, 7, 2, precision, decades=4)
    fine, coarse, fewer = (
        as_numpy(mj.solve(with_fields(problem, block_size=size), protocol))
        for size, protocol in ((2, "adf+two-slot"), (4, "adf+two-slot"), (2, "adf"))
    )
    for worse in (coarse, fewer):
        assert (worse.objective <= fine.upper_bound).all() and (
            fine.objective > 1.01 * worse.upper_bound
        ).any()
    assert max(x.gap.mean() for x in (fine, coarse, fewer)) < 2e-4


@pytest.mark.slow
def test_under_jit_and_vmap_with_a_short_block():
    problem = with_fields(network_reference("relays", np.float32)[0], block_size=2)
    problem.gain_rd[1, 1, 2] = 0
    spoilt = with_fields(problem, gain_rd=np.where(problem.gain_rd > 0, problem.gain_rd, np.nan))
    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(lambda x: mj.optimal_rate(x, "adf+two-slot"))))(
        spoilt
    )
    solution, rows = mj.solve(problem, "adf+two-slot"), np.arange(8) != 1
    assert np.isnan(value[1]) and slopes.block_size == 2
    np.testing.assert_allclose(value[rows], solution.objective[rows], rtol=1e-4)
    np.testing.assert_allclose(slopes.relay_budget[rows], solution.relay_price[rows], rtol=0.05, atol=1e-4)


@pytest.mark.parametrize(("protocol", "relays"), [("af", 1), ("af+AF", None), ("direct", 3)])
def test_one_route_without_blocks_gives_the_plain_answer(protocol, relays):
    plain, _ = reference("k2_n4", np.float32 if protocol != "direct" else np.float64)
    fields = {name: getattr(plain, name) for name in FIELDS}
    if relays:
        fields |= {
            name: np.stack([fields[name]] * relays, 1) for name in ("gain_sr", "gain_rd", "relay_budget")
        }
    problem = mj.Problem(**fields, block_size=1)
    solution, expected = mj.solve(problem, protocol), mj.solve(plain, protocol.split("+")[0])
    check_solution(problem, protocol.lower(), solution)
    assert not any(np.any(index) for index in (solution.relay, solution.protocol_index))
    price = solution.relay_price.reshape(len(plain.weights), -1)[:, -1]
    bare = dataclasses.replace(solution, relay=None, protocol_index=None, relay_price=price)
    jax.tree.map(np.testing.assert_array_equal, bare, expected)


@pytest.mark.costly
def test_equal_spreads_each_relays_budget_over_the_subcarriers_that_it_serves():
    problem, protocol = rough_networks(2, 32, 3, 7, 2, np.float32, decades=3, block_size=3), "two-slot+af"
    solution = as_numpy(mj.solve(problem, protocol, "random+equal", key=jax.random.key(0), history=True))
    check_solution(problem, protocol, solution)
    assert solution.feasible.all() and not solution.relay_power[solution.protocol_index == 0].any()
    serves = (solution.relay[:, None] == np.arange(2)[:, None]) & (solution.relay_power[:, None] > 0)
    even = problem.relay_budget[..., None] / np.maximum(serves.sum(-1, keepdims=True), 1)
    assert serves.any((0, 2)).all()
    assert (serves * solution.relay_power[:, None] <= even * (1 + 1e-6)).all()
    allocation = solution.owner, solution.source_power, solution.relay_power
    best = user_rates(problem, protocol, *allocation, relay=solution.relay)
    np.testing.assert_allclose(solution.user_rates, best, 1e-5)
    np.testing.assert_allclose(solution.history[:, -1], solution.objective, 1e-5)

    limited = with_fields(problem, total_budget=np.ones(32, np.float32))
    scored = as_numpy(
        mj.solve(limited, protocol, "random+equal", key=jax.random.key(0), history=True, goal="max-min")
    )
    assert scored.feasible.all() and ((scored.source_power + scored.relay_power).sum(-1) <= 1 + 1e-5).all()


@pytest.mark.parametrize(
    ("protocol", "relays", "block_size", "cause"),
    [
        ("af", 2, 1, "several relays"),
        ("af", 1, 2, "resource blocks"),
        ("af+cf", 1, 1, "a mixture of protocols"),
    ],
)
def test_the_papers_other_methods_refuse_and_name_one_that_works(protocol, relays, block_size, cause):
    problem = rough_networks(0, 1, 2, 4, relays, np.float32, block_size=block_size)
    for method in ("gradient", "greedy+separate", "hungarian+joint"):
        with pytest.raises(ValueError, match=f"no meaning with {cause}. Use 'dual'"):
            mj.solve(problem, protocol, method)
    with pytest.raises(ValueError, match=f"'hungarian' has no meaning with {cause}. Use 'greedy'"):
        mj.assign_carriers(problem, protocol, "hungarian")
    with pytest.raises(ValueError, match=f"'separate' has no meaning with {cause}. Use 'joint'"):
        mj.allocate_power(problem, protocol, [0, 0, 1, 1], "separate")


def test_bad_mixtures_split_blocks_and_too_many_assignments_are_refused():
    problem = rough_networks(0, 1, 2, 34, 2, np.float32, block_size=2)
    with pytest.raises(
        ValueError, match=r"in the mixture 'af\+two_slot': 'two_slot'.*Did you mean 'two-slot'"
    ):
        mj.solve(problem, "af+two_slot")
    with pytest.raises(ValueError, match=r"in the mixture 'af\+': ''"):
        mj.solve(problem, "af+")
    with pytest.raises(ValueError, match=r"owner\[0, 1\] differs.*block_size=2"):
        mj.allocate_power(problem, "af", np.arange(34) % 2, "joint")
    with pytest.raises(ValueError, match=r"2\^17 = 131,072 assignments"):
        mj.solve(problem, "af", "exhaustive")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["dual", "gradient", "hungarian+separate", "greedy+joint"])
def test_two_slot_is_twice_direct_at_half_the_gain(method, dtype):
    problem, _ = reference("k2_n32_extreme", dtype)
    solution = as_numpy(mj.solve(problem, "two-slot", method))
    halved = mj.solve(with_fields(problem, gain_sd=problem.gain_sd / 2), "direct", method)
    check_solution(problem, "two-slot", solution)
    np.testing.assert_allclose(
        solution.objective, 2 * halved.objective, rtol=1e-3 if method == "gradient" else 1e-4
    )
    assert solution.upper_bound is None or (solution.upper_bound >= 2 * halved.objective).all()
