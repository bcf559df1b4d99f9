"""The goals' reference problems, and an independent NumPy statement of goals and limits."""

import itertools
from pathlib import Path

import numpy as np

import marc_jax as mj
from tests.support import FIELDS, check_routing, relay_spending, user_rates

CIRCUIT_POWER = 2.0
GOALS = ["sum-rate", "max-min", "proportional-fair", "min-power", "energy-efficiency"]
LIMITS = ["min_rate", "total_budget"]
PRICES = ["source_price", "relay_price", "total_price", "demand_price"]
#: The references' own error, as a share of them.
REFERENCE_ERROR = 1e-7


def goal_of(name, circuit_power=CIRCUIT_POWER):
    return mj.EnergyEfficiency(circuit_power) if name == "energy-efficiency" else name


def goal_reference(protocol):
    """The problems' fields, and each goal's best objective: NaN where the demands cannot be met."""
    with np.load(Path(__file__).parent / "data" / f"goals_{protocol}.npz") as file:
        return {name: file[name] for name in FIELDS + LIMITS}, {goal: file[f"best_{goal}"] for goal in GOALS}


def problem_of(fields, dtype=np.float64, **changes):
    given = {name: np.asarray(x, dtype) for name, x in (fields | changes).items() if x is not None}
    return mj.Problem(**given)


def all_owners(sources, subcarriers):
    return np.array(list(itertools.product(range(sources), repeat=subcarriers)))


def objective_of(goal, weights, rates, power, circuit_power=CIRCUIT_POWER):
    weights = np.asarray(weights, float)
    counts, total = weights > 0, weights.sum(-1, keepdims=True)
    if goal == "max-min":
        least = np.where(counts, rates / np.where(counts, weights, 1), np.inf).min(-1)
        return np.where(counts.any(-1), least, 0)
    if goal == "proportional-fair":
        return (rates ** (weights / np.where(total > 0, total, 1))).prod(-1) * counts.any(-1)
    if goal == "min-power":
        return power
    return (weights * rates).sum(-1) / (1 if goal == "sum-rate" else circuit_power + power)


def closeness(problem, rates):
    """The least share of a demand that is met."""
    return objective_of("max-min", problem.min_rate, np.asarray(rates, float), None)


def bound_of(goal, solution):
    return np.asarray(solution.lower_bound if goal == "min-power" else solution.upper_bound, float)


def advantage(goal, value, other):
    """By how much `value` is better than `other`, as a share of it."""
    change = (np.asarray(value, float) - other) / np.where(other > 0, other, 1)
    return -change if goal == "min-power" else change


def check_allocation(problem, protocol, goal, solution, circuit_power=CIRCUIT_POWER):
    """Budgets are kept, and rates, objective and `feasible` are those of the powers."""
    dtype = problem.gain_sd.dtype
    leeway, rtol = (1e-5, 1e-5) if dtype == np.float32 else (1e-9, 1e-12)
    owner, p, q = np.asarray(solution.owner), *map(np.float64, (solution.source_power, solution.relay_power))
    assert solution.source_power.dtype == solution.relay_power.dtype == solution.objective.dtype == dtype
    assert ((owner >= 0) & (owner < problem.sources)).all() and (p >= 0).all() and (q >= 0).all()
    spent = ((owner[..., None, :] == np.arange(problem.sources)[:, None]) * p[..., None, :]).sum(-1)
    power = (p + q).sum(-1)
    assert (spent <= np.float64(problem.source_budget) * (1 + leeway)).all()
    routing = check_routing(problem, protocol, solution)
    assert (relay_spending(problem, solution) <= np.float64(problem.relay_budget) * (1 + leeway)).all()
    if problem.total_budget is not None:
        assert (power <= np.float64(problem.total_budget) * (1 + leeway)).all()
    rates = user_rates(problem, protocol, owner, p, q, **routing)
    objective = objective_of(goal, problem.weights, rates, power, circuit_power)
    np.testing.assert_allclose(solution.user_rates, rates, rtol, 1e-30)
    np.testing.assert_allclose(solution.sum_rate, rates.sum(-1), rtol, 1e-30)
    np.testing.assert_allclose(solution.objective, objective, rtol, 1e-30)
    demands = 0.0 if problem.min_rate is None else np.float64(problem.min_rate)
    # Within a few roundings of the leeway's edge, either verdict is true.
    edge, feasible = 4 * float(np.finfo(dtype).eps), np.asarray(solution.feasible)
    assert (rates >= demands * (1 - leeway - edge)).all(-1)[feasible].all()
    assert not (rates >= demands * (1 - leeway + edge)).all(-1)[~feasible].any()


def check_proof(problem, protocol, goal, solution, circuit_power=CIRCUIT_POWER, tolerance=None):
    """As `check_allocation`, and bound, gap, flags and prices agree with the allocation."""
    check_allocation(problem, protocol, goal, solution, circuit_power)
    feasible, proven, converged, gap = map(
        np.asarray, (solution.feasible, solution.proven_infeasible, solution.converged, solution.gap)
    )
    assert (solution.upper_bound if goal == "min-power" else solution.lower_bound) is None
    assert not (feasible & proven).any()
    np.testing.assert_array_equal(converged[~feasible], proven[~feasible])
    bound, objective = bound_of(goal, solution), np.float64(solution.objective)
    np.testing.assert_array_equal(np.isnan(bound), proven)
    np.testing.assert_array_equal(np.isnan(gap), ~feasible)
    low, high = (x[feasible] for x in ((bound, objective) if goal == "min-power" else (objective, bound)))
    assert (low <= high).all()
    expected = np.where(high > 0, 1 - low / np.where(high > 0, high, 1), 0)
    np.testing.assert_allclose(gap[feasible], expected, 0, 4 * np.finfo(gap.dtype).eps)
    assert (gap[feasible & converged] <= (tolerance or mj.Dual().tolerance)).all()
    assert (solution.total_price is None) == (problem.total_budget is None)
    assert (solution.demand_price is None) == (problem.min_rate is None)
    for name in PRICES:
        if getattr(solution, name) is not None:
            price = np.asarray(getattr(solution, name))
            assert np.isnan(price[~feasible]).all(), name
            assert (np.isfinite(price) & (price >= 0))[feasible].all(), name


def check_optimal(goal, solution, best):
    """Against `best`, which some allocation reaches and which is NaN where none is feasible."""
    possible = ~np.isnan(best)
    np.testing.assert_array_equal(solution.feasible, possible)
    np.testing.assert_array_equal(solution.proven_infeasible, ~possible)
    assert advantage(goal, bound_of(goal, solution), best)[possible].min() >= -REFERENCE_ERROR
    assert np.abs(advantage(goal, solution.objective, best))[possible].max() <= 1e-3
