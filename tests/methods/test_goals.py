"""Every goal at K = 3 and N = 4. One program serves all goals and limits, so tests are grouped by program."""

import itertools

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.goal_support import (
    CIRCUIT_POWER,
    GOALS,
    REFERENCE_ERROR,
    advantage,
    all_owners,
    bound_of,
    check_optimal,
    check_proof,
    closeness,
    goal_of,
    goal_reference,
    problem_of,
)
from tests.support import FIELDS, PRECISIONS, as_numpy, rough_problems

IN_EVERY_RUN = [pytest.mark.costly, pytest.mark.accuracy]
OPTIMISED = [pytest.mark.slow, pytest.mark.accuracy]
FAIR = ["max-min", "proportional-fair"]


def program(protocol, precision, marks):
    return pytest.param((protocol, precision), marks=marks, id=f"{protocol}-{precision}")


class Dual:
    """`dual` on a protocol's reference problems with some fields changed, checked in NumPy."""

    def __init__(self, protocol, precision):
        self.protocol, self.precision = protocol, precision
        self.fields, self.best = goal_reference("af" if protocol == "af" else "adf")

    def problem(self, **changes):
        return problem_of(self.fields, self.precision, **changes)

    def __call__(self, goal, circuit_power=CIRCUIT_POWER, **changes):
        problem = self.problem(**changes)
        solution = as_numpy(mj.solve(problem, self.protocol, goal=goal_of(goal, circuit_power)))
        check_proof(problem, self.protocol, goal, solution, circuit_power)
        return solution


@pytest.fixture(
    scope="module",
    params=[
        *(program("adf", precision, IN_EVERY_RUN) for precision in PRECISIONS),
        *(program("af", precision, OPTIMISED) for precision in PRECISIONS),
    ],
)
def dual(request):
    return Dual(*request.param)


every_goal = pytest.mark.parametrize("goal", GOALS)


@every_goal
def test_reaches_and_bounds_the_reference(dual, goal):
    solution = dual(goal)
    check_optimal(goal, solution, dual.best[goal])
    if goal != "min-power":
        bound = mj.upper_bound(dual.problem(), dual.protocol, goal=goal_of(goal))
        np.testing.assert_array_equal(bound, solution.upper_bound)


@every_goal
def test_physical_units_change_nothing(dual, goal):
    powers = ["source_budget", "relay_budget", "total_budget"]
    changes = {name: dual.fields[name] * 1e13 for name in FIELDS[:3]}
    changes |= {name: dual.fields[name] * 1e-13 for name in powers}
    unit = {"min-power": 1e-13, "energy-efficiency": 1e13}.get(goal, 1)
    check_optimal(goal, dual(goal, CIRCUIT_POWER * 1e-13, **changes), dual.best[goal] * unit)


@every_goal
def test_own_budgets_far_above_the_total_change_nothing(dual, goal):
    total = dual.fields["total_budget"]
    modest, huge = (
        dual(goal, source_budget=np.tile(own[:, None], 3), relay_budget=own) for own in (total, 1e9 * total)
    )
    check_optimal(goal, huge, np.where(modest.feasible, modest.objective, np.nan))
    assert not huge.source_price[huge.feasible].any() and not huge.relay_price[huge.feasible].any()


@pytest.mark.parametrize("factor", [20, 1e5])
def test_demands_out_of_reach_get_the_closest_allocation(dual, factor):
    demands = dual.fields["min_rate"] * factor
    fairest = dual("max-min", weights=demands, min_rate=None)
    assert (fairest.upper_bound < 1).all()
    for goal in GOALS:
        solution = dual(goal, min_rate=demands)
        assert solution.proven_infeasible.all()
        reached = closeness(dual.problem(min_rate=demands), solution.user_rates)
        np.testing.assert_allclose(reached, fairest.objective, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "precision"), list(itertools.product(["adf", "af"], PRECISIONS)))
@every_goal
def test_demands_at_the_edge_of_what_can_be_met(protocol, precision, goal):
    dual = Dual(protocol, precision)
    fairest, weights = dual("max-min", min_rate=None), dual.fields["weights"]
    reached, bound = (weights * x[:, None] for x in (fairest.objective, fairest.upper_bound))
    at_edge = dual(goal, min_rate=reached)
    assert not at_edge.proven_infeasible.any()
    witness = closeness(dual.problem(min_rate=reached), at_edge.user_rates)
    assert (witness > 1 - 1e-3).all()
    assert dual(goal, min_rate=reached * (1 - 1e-3)).feasible.all()
    assert dual(goal, min_rate=bound * (1 + 1e-3)).proven_infeasible.all()


@every_goal
def test_a_demand_with_no_gain_or_no_power_is_proven_infeasible(dual, goal):
    others = np.array([1, 0, 1])
    for changes in (
        {name: dual.fields[name] * others[:, None] for name in ("gain_sd", "gain_sr")},
        {"source_budget": dual.fields["source_budget"] * others},
        {"total_budget": 0},
    ):
        assert dual(goal, **changes).proven_infeasible.all()


@pytest.mark.parametrize("goal", [goal for goal in GOALS if goal != "min-power"])
def test_no_power_or_no_weight_gives_zero(dual, goal):
    for changes in ({"total_budget": 0}, {"source_budget": 0}, {"weights": np.zeros(3)}):
        solution = dual(goal, min_rate=None, **changes)
        assert solution.feasible.all() and solution.converged.all()
        assert not solution.objective.any() and not solution.upper_bound.any()


@pytest.mark.parametrize("goal", FAIR)
def test_fair_goals_ignore_sources_of_weight_zero(dual, goal):
    alone = dual("sum-rate", weights=[0, 1, 0], min_rate=None)
    check_optimal(goal, dual(goal, weights=[0, 1, 0], min_rate=None), np.float64(alone.objective))


@pytest.mark.parametrize("goal", FAIR)
def test_more_sources_than_live_subcarriers_gives_zero(dual, goal):
    gains = {name: dual.fields[name] * [1, 0, 0, 1] for name in ("gain_sd", "gain_sr")}
    solution = dual(goal, min_rate=None, **gains)
    assert solution.converged.all() and not solution.objective.any() and not solution.upper_bound.any()


def test_a_draw_without_demands_needs_no_power(dual):
    asks = np.arange(10) != 1
    solution = dual("min-power", min_rate=dual.fields["min_rate"] * asks[:, None])
    check_optimal("min-power", solution, np.where(asks, dual.best["min-power"], 0))
    assert solution.objective[1] == solution.gap[1] == 0 and solution.converged[1]


@every_goal
def test_an_empty_batch_gives_empty_results(dual, goal):
    problem = dual.problem(**{name: field[:0] for name, field in dual.fields.items()})
    solution = mj.solve(problem, dual.protocol, goal=goal_of(goal))
    assert solution.feasible.shape == bound_of(goal, solution).shape == (0,)
    assert solution.owner.shape == (0, 4) and solution.demand_price.shape == (0, 3)


def rough_fields(seed, count, sources, subcarriers, decades):
    """Rough problems with totals and demands around what they can carry, all exact in float32."""
    problem = rough_problems(seed, count, sources, subcarriers, np.float64, decades)
    fields, rng = {name: np.asarray(getattr(problem, name)) for name in FIELDS}, np.random.default_rng(seed)
    total = (fields["source_budget"].sum(-1) + fields["relay_budget"]) * 10 ** rng.uniform(-1.5, 0.2, count)
    alone = np.log1p(fields["gain_sd"].max(-1) * fields["source_budget"]) / (2 * subcarriers)
    demands = alone * 10 ** rng.uniform(-2.5, 0.2, alone.shape) * (rng.random(alone.shape) > 0.3)
    return fields | {"total_budget": np.float32(total), "min_rate": np.float32(demands)}


def with_every_assignment(fields, protocol, goal):
    """The best that `joint` reaches in float64, or NaN; and its solutions, `[count, K^N]`."""
    owners = all_owners(*fields["gain_sd"].shape[1:])
    tiled = problem_of({name: np.repeat(x[:, None], len(owners), 1) for name, x in fields.items()})
    solution = as_numpy(mj.allocate_power(tiled, protocol, owners, "joint", goal=goal_of(goal)))
    check_proof(tiled, protocol, goal, solution)
    pick = np.fmin if goal == "min-power" else np.fmax
    return pick.reduce(np.where(solution.feasible, solution.objective, np.nan), 1), solution


@pytest.mark.parametrize(
    "protocol", [pytest.param("adf", marks=OPTIMISED), pytest.param("af", marks=pytest.mark.slow)]
)
@every_goal
def test_joint_over_every_assignment_reaches_the_reference(protocol, goal):
    fields, best = goal_reference(protocol)
    reached, solution = with_every_assignment(fields, protocol, goal)
    np.testing.assert_allclose(reached, best[goal], rtol=1e-3)
    np.testing.assert_array_equal(solution.proven_infeasible, ~solution.feasible)
    margins = advantage(goal, bound_of(goal, solution), best[goal][:, None])
    assert (np.fmax.reduce(margins, 1)[~np.isnan(reached)] >= -REFERENCE_ERROR).all()


@pytest.mark.parametrize(
    "case",
    [
        program(protocol, precision, OPTIMISED if protocol == "adf" else pytest.mark.slow)
        for protocol, precision in itertools.product(["adf", "af", "cf", "ndf", "direct"], PRECISIONS)
    ],
)
@every_goal
def test_no_false_proof_on_rough_problems_against_every_assignment(case, goal):
    fields = rough_fields(1, 64, 3, 4, decades=8)
    best, _ = with_every_assignment(fields, case[0], goal)
    solution, possible = Dual(*case)(goal, **fields), ~np.isnan(best)
    assert 0.3 < possible.mean() < 1 and not solution.proven_infeasible[possible].any()
    assert advantage(goal, bound_of(goal, solution), best)[possible].min() >= -REFERENCE_ERROR
    assert advantage(goal, solution.objective, best)[possible & solution.converged].min() >= -1e-3
    assert solution.feasible[possible].all() and solution.converged.mean() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["af", "cf"])
@pytest.mark.parametrize(
    ("goal", "seed", "count", "draw", "gap"),
    [
        pytest.param("min-power", 1, 64, 25, 5e-5, id="a need that a sliver would meet"),
        pytest.param("max-min", 7, 256, 237, 1e-2, id="two that rely on one cheap subcarrier"),
    ],
)
def test_the_tree_closes_in_on_small_needs(protocol, goal, seed, count, draw, gap):
    fields = rough_fields(seed, count, 3, 4, decades=8)
    assert Dual(protocol, "float32")(goal, **fields).gap[draw] <= gap


@pytest.mark.parametrize(
    "case", [program("adf", "float32", OPTIMISED), program("af", "float64", pytest.mark.slow)]
)
@every_goal
def test_exhaustive_reaches_and_bounds_the_reference(case, goal):
    protocol, precision = case
    fields, best = goal_reference(protocol)
    problem = problem_of(fields, precision)
    solution = as_numpy(mj.solve(problem, protocol, "exhaustive", goal=goal_of(goal)))
    check_proof(problem, protocol, goal, solution, tolerance=mj.Exhaustive().tolerance)
    check_optimal(goal, solution, best[goal])
    missed, by_dual = ~solution.feasible, Dual(*case)(goal)
    reached, wanted = (closeness(problem, x.user_rates)[missed] for x in (solution, by_dual))
    np.testing.assert_allclose(reached, wanted, rtol=1e-3)


@pytest.mark.slow
@every_goal
def test_history_ends_at_the_objective(goal):
    fields, best = goal_reference("adf")
    solution = as_numpy(mj.solve(problem_of(fields), "adf", goal=goal_of(goal), history=True))
    check_optimal(goal, solution, best[goal])
    at_the_end = solution.history[np.arange(10), solution.iterations]
    np.testing.assert_allclose(at_the_end, solution.objective, rtol=1e-9)
    np.testing.assert_allclose(solution.history[:, -1], solution.objective, rtol=1e-9)


@pytest.mark.slow
def test_under_jit_and_vmap_an_invalid_realisation_is_nan_and_harms_no_other():
    fields, best = goal_reference("adf")
    solve = jax.jit(jax.vmap(lambda fields: mj.solve(mj.Problem(**fields), "adf", goal="min-power")))
    solution = as_numpy(solve(fields))
    check_proof(problem_of(fields), "adf", "min-power", solution)
    check_optimal("min-power", solution, best["min-power"])
    faults = [("min_rate", np.inf), *itertools.product(fields, [-1, np.nan])]
    for name, value in faults:
        spoilt = fields[name].copy()
        spoilt.flat[0] = value
        result = as_numpy(solve(fields | {name: spoilt}))
        assert np.isnan([result.objective[0], result.lower_bound[0], result.gap[0]]).all(), name
        assert not (result.feasible[0] or result.proven_infeasible[0] or result.converged[0]), name
        np.testing.assert_allclose(result.objective[1:], solution.objective[1:], rtol=1e-9)


@pytest.mark.slow
def test_one_source_on_a_flat_channel_has_closed_forms():
    """Four gains of 3 and a power P give a rate of log2(1 + 3P/4) / 2."""
    gains = np.full((2, 1, 4), 3.0)
    problem = mj.Problem(
        gains, 0 * gains, 0 * gains[:, 0], 8.0, 1.0, min_rate=[[0.5], [1.01]], total_budget=4
    )
    powers = np.linspace(4 / 3, 4, 10_001)
    efficiency = (np.log2(1 + 3 * powers / 4) / 2 / (CIRCUIT_POWER + powers)).max()
    for goal, best in zip(GOALS, [1, 1, 1, 4 / 3, efficiency], strict=True):
        solution = as_numpy(mj.solve(problem, "direct", goal=goal_of(goal)))
        check_proof(problem, "direct", goal, solution)
        check_optimal(goal, solution, np.array([best, np.nan]))


@pytest.mark.slow
def test_more_sources_than_subcarriers():
    gains = np.random.default_rng(0).exponential(size=(8, 3, 2))
    fields = {
        "gain_sd": gains,
        "gain_sr": gains,
        "gain_rd": gains[:, 0],
        "source_budget": 1,
        "relay_budget": 1,
    }
    dual = Dual("adf", "float32")
    dual.fields = fields
    for goal in FAIR:
        solution = dual(goal)
        assert solution.converged.all() and not solution.objective.any() and not solution.upper_bound.any()
    assert dual("min-power", min_rate=1e-6).proven_infeasible.all()
    assert dual("min-power", min_rate=[1e-6, 0, 1e-6]).feasible.all()
