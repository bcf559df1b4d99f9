"""The goals' formulas, their bad input, and the methods that are only scored by them."""

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.model.goals import get_goal
from marc_jax.model.limits import meets_limits
from tests.goal_support import GOALS, check_allocation, goal_of, goal_reference, objective_of, problem_of
from tests.support import as_numpy, each

FIELDS, _ = goal_reference("adf")


def test_objectives_at_any_scale_with_idle_sources_and_zero_weights(dtype):
    rng = np.random.default_rng(0)
    weights, rates = (10 ** rng.uniform(-1, 1, (2, 500, 4)) * (rng.random((2, 500, 4)) > 0.3)).astype(dtype)
    rates *= (10 ** rng.uniform(-12, 2, (500, 1))).astype(dtype)
    power = rng.exponential(size=500).astype(dtype)
    objective = jax.jit(jax.vmap(lambda formula, *rest: formula.objective(*rest), (None, 0, 0, 0)))
    for goal in GOALS:
        found = objective(as_numpy(get_goal(goal_of(goal)).formula(), dtype), weights, rates, power)
        expected = objective_of(goal, weights, np.float64(rates), np.float64(power))
        np.testing.assert_allclose(found, expected, rtol=1e-5 if dtype == np.float32 else 1e-12, err_msg=goal)


@pytest.mark.usefixtures("as_in_a_kernel")
def test_each_limit_has_its_leeway_and_no_more(dtype):
    gains, leeway = np.ones((2, 2)), 1e-5 if dtype == np.float32 else 1e-9
    limits = {"source_budget": [1, 2], "relay_budget": 3, "total_budget": 6, "min_rate": [4, 5]}
    fields = {"gain_sd": gains, "gain_sr": gains, "gain_rd": gains[0]} | limits
    allocation = np.arange(2), *np.array([[1, 2], [2, 1], [4, 5]], dtype)
    for name, limit in limits.items():
        for share, is_met in ((0.5, True), (2, False)):
            factor = 1 + share * leeway * (1 if name == "min_rate" else -1)
            problem = problem_of(fields, dtype, **{name: np.multiply(limit, factor)})
            assert jax.jit(meets_limits)(problem, *allocation, None) == is_met, name


@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, "1 W", None, [1, 2]])
def test_a_circuit_power_must_be_a_positive_number(value):
    with pytest.raises(ValueError, match="circuit_power"):
        mj.EnergyEfficiency(value)


@pytest.mark.parametrize(
    ("goal", "message"),
    [("energy-efficiency", "needs a circuit_power"), ("maxmin", "max-min"), (None, "goal"), (3, "goal")],
)
def test_an_unknown_or_incomplete_goal_is_refused(goal, message):
    with pytest.raises(ValueError, match=message):
        mj.solve(problem_of(FIELDS), "adf", goal=goal)


@pytest.mark.parametrize("demand", [None, 0])
def test_least_power_needs_a_demand(demand):
    problem = problem_of(FIELDS, min_rate=demand)
    for call in (
        lambda: mj.solve(problem, "adf", goal="min-power"),
        lambda: mj.solve(problem, "adf", "greedy+equal", goal="min-power"),
        lambda: mj.allocate_power(problem, "adf", np.arange(4) % 3, "joint", goal="min-power"),
        lambda: mj.optimal_rate(problem, "adf", goal="min-power"),
    ):
        with pytest.raises(ValueError, match="needs a positive min_rate"):
            call()


def test_least_power_has_no_upper_bound():
    with pytest.raises(ValueError, match="lower_bound"):
        mj.upper_bound(problem_of(FIELDS), "adf", goal="min-power")


@pytest.mark.parametrize(
    "method", each(["greedy+equal", "random+equal", "hungarian+separate", "gradient"], ["greedy+equal"])
)
def test_the_papers_methods_keep_the_total_budget_and_are_scored_truly(method):
    factors = np.tile([0, 1], 5)[:, None]
    totals = FIELDS["total_budget"] * np.r_[0, 0, 100, np.ones(7)]
    problem = problem_of(FIELDS, np.float32, min_rate=FIELDS["min_rate"] * factors, total_budget=totals)
    for goal in GOALS:
        solution = as_numpy(mj.solve(problem, "adf", method, goal=goal_of(goal), key=jax.random.key(0)))
        check_allocation(problem, "adf", goal, solution)
        assert solution.feasible.any() and not solution.feasible.all()
        assert not np.any(solution.proven_infeasible)
        assert solution.upper_bound is solution.lower_bound is solution.gap is None
        assert (solution.sum_rate[2:] > 0).all()
