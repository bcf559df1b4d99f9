"""`evaluate` against the NumPy model, with one fault in a realisation at a time."""

import dataclasses

import jax
import numpy as np
import pytest
import xarray as xr

import marc_jax as mj
from marc_jax.model.evaluation import as_indices, with_proof
from tests.support import user_rates

B, K, N = 8, 2, 4
OWNER = np.tile([0, 0, 1, 1], (B, 1))
WEIGHTS = np.array([1.0, 2.0])


def problem_in(dtype=np.float64, relays=(), **limits):
    rng = np.random.default_rng(0)
    gains = (
        rng.exponential(2, (B, *shape)).astype(dtype) for shape in [(K, N), (*relays, K, N), (*relays, N)]
    )
    return mj.Problem(*gains, 2, 4, WEIGHTS, **limits)


def allocation(dtype=np.float64):
    """It spends every budget exactly."""
    return OWNER.copy(), np.ones((B, N), dtype), np.ones((B, N), dtype)


def test_each_fault_spoils_its_own_realisation_only(dtype):
    problem, (owner, p, q) = problem_in(dtype), allocation(dtype)
    leeway = 1e-5 if dtype == np.float32 else 1e-9
    p[0] *= 1 + leeway / 2
    p[1, :2] *= 1 + 2 * leeway
    q[2] *= 1 + 2 * leeway
    expected = user_rates(problem, "af", owner, p, q)
    p[3, 0], q[4, 1], p[5, 2], owner[6, 3] = -1e-6, np.nan, np.inf, K
    expected[3:7] = np.nan
    solution = mj.evaluate(problem, "af", owner, p, q)
    assert solution.feasible.tolist() == [True, *[False] * 6, True]
    np.testing.assert_allclose(solution.user_rates, expected, rtol=10 * np.finfo(dtype).eps)
    np.testing.assert_allclose(solution.objective, expected @ WEIGHTS, rtol=10 * np.finfo(dtype).eps)
    assert solution.sum_rate.dtype == dtype and solution.upper_bound is solution.gap is solution.relay is None


def test_the_objective_is_the_goals_and_limits_count():
    rates = user_rates(problem_in(), "af", *allocation())
    demands, total = 0.9 * rates, np.full(B, 8.0)
    demands[1, 0], total[2] = 1.001 * rates[1, 0], 7.99
    problem = problem_in(min_rate=demands, total_budget=total)
    for goal, expected in {
        "max-min": (rates / WEIGHTS).min(-1),
        "proportional-fair": (rates ** (WEIGHTS / 3)).prod(-1),
        "min-power": np.full(B, 8),
        mj.EnergyEfficiency(2): rates @ WEIGHTS / 10,
    }.items():
        solution = mj.evaluate(problem, "af", *allocation(), goal=goal)
        np.testing.assert_allclose(solution.objective, expected, rtol=1e-13)
        assert np.flatnonzero(~solution.feasible).tolist() == [1, 2]


def test_each_relay_has_its_budget_and_each_block_one_owner():
    problem, protocol = problem_in(relays=(2,), block_size=2), "cf+two-slot"
    (owner, p, q), relay, index = allocation(), np.tile([0, 1, 0, 1], (B, 1)), 1 - OWNER
    relay[1, 1], owner[2] = 0, [0, 1, 0, 1]
    expected = user_rates(problem, protocol, owner, p, 2 * q, relay=relay, protocol_index=index)
    relay[3, 0], index[4, 0], expected[3:5] = 2, -1, np.nan
    solution = mj.evaluate(problem, protocol, owner, p, 2 * q, relay=relay, protocol_index=index)
    assert np.flatnonzero(~solution.feasible).tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(solution.user_rates, expected, rtol=1e-13)
    np.testing.assert_array_equal([solution.relay, solution.protocol_index], [relay, index])


@pytest.mark.costly
@pytest.mark.parametrize("protocol", ["direct", "two-slot"])
def test_an_unused_relay_need_not_be_named_but_its_power_is_spent(protocol):
    problem, (owner, p, q) = problem_in(relays=(2,), total_budget=4), allocation()
    q[1:] = 0
    solution = mj.evaluate(problem, protocol, owner, p, q)
    assert np.flatnonzero(~solution.feasible).tolist() == [0]
    expected = user_rates(problem, protocol, owner, p, q, relay=0)
    np.testing.assert_allclose(solution.user_rates, expected, rtol=1e-13)


def test_a_cast_never_makes_an_index_valid():
    for values in ([0.5, np.nan, np.inf, 1 + 1e-12], [2**32, -(2**32), 2**32 + 1], np.uint64([2**63])):
        assert (as_indices(np.asarray(values)) == -1).all()
    assert as_indices(np.float16([0, 1, 7])).tolist() == [0, 1, 7]


@pytest.mark.costly
def test_single_precision_powers_get_its_leeway():
    problem, power = problem_in(), np.full((B, N), 1 + 2e-7, np.float32)
    assert mj.evaluate(problem, "af", OWNER, power, power).feasible.all()
    assert not mj.evaluate(problem, "af", OWNER, power.astype(float), 1).feasible.any()


def test_lists_scalars_and_named_axes():
    problem = problem_in()
    named = mj.Problem(
        xr.DataArray(problem.gain_sd, dims=("draw", "source", "subcarrier")),
        *jax.tree.leaves(problem)[1:],
    )
    power = np.random.default_rng(1).random((B, N))
    solution = mj.evaluate(named, "af", [0, 0, 1, 1], xr.DataArray(power.T, dims=("subcarrier", "draw")), 1)
    expected = user_rates(problem, "af", OWNER, power, np.ones((B, N)))
    np.testing.assert_allclose(solution.user_rates, expected, rtol=1e-13)


@pytest.mark.parametrize(
    "dtype",
    [pytest.param(np.float32, marks=pytest.mark.costly), pytest.param(np.float64, marks=pytest.mark.slow)],
)
def test_under_jit_vmap_and_grad(dtype):
    problem, (owner, p, q) = problem_in(dtype), allocation(dtype)
    p[1, 0], owner[2, 0] = np.nan, 5
    evaluate = jax.jit(jax.vmap(lambda problem, *rest: mj.evaluate(problem, "af", *rest)))
    assert np.flatnonzero(~evaluate(problem, owner, p, q).feasible).tolist() == [1, 2]
    slope = jax.grad(lambda p: mj.evaluate(problem, "af", owner, p, q).objective[0])(p)
    ends = [user_rates(problem, "af", OWNER, p + [step, 0, 0, 0], q)[0] @ WEIGHTS for step in (1e-6, -1e-6)]
    assert slope[0, 0] == pytest.approx((ends[0] - ends[1]) / 2e-6, rel=1e-5) and not slope[1:].any()


@pytest.mark.parametrize(
    ("problem", "protocol", "changed", "cause"),
    [
        ({}, "af", {"owner": OWNER[:, :3]}, r"owner has shape \(8, 3\)"),
        ({}, "af", {"source_power": np.ones((B, K, N))}, "source_power has shape"),
        ({}, "af", {"relay_power": "much"}, "relay_power must hold numbers"),
        ({}, "af", {"goal": "min-power"}, "needs a positive min_rate"),
        ({}, "af", {"bound": 3.5}, "bound must be True or False"),
        ({}, "af+cf", {}, "protocol_index= must say"),
        ({"relays": (2,)}, "af", {}, "relay= must say"),
    ],
)
def test_bad_calls_name_the_cause(problem, protocol, changed, cause):
    arguments = {"owner": OWNER, "source_power": 1, "relay_power": 1} | changed
    with pytest.raises(ValueError, match=cause):
        mj.evaluate(problem_in(**problem), protocol, **arguments)


@pytest.mark.costly
def test_only_leeway_loosens_a_bound():
    problem, (owner, p, q) = problem_in(), allocation()
    p[:2] *= 1 + 1e-10
    p[2] *= 2
    solution = mj.evaluate(problem, "af", owner, p, q)
    bound = np.asarray(solution.objective) * [0.5, np.nan, 0.5, 0.5, 2, 2, 2, 2]
    optimum = dataclasses.replace(solution, upper_bound=bound, proven_infeasible=np.isnan(bound))
    proved = with_proof(problem, solution, optimum, minimises=False)
    np.testing.assert_allclose(proved.gap, [0, 0, np.nan, -1, 0.5, 0.5, 0.5, 0.5], atol=1e-15)
    assert not proved.proven_infeasible.any()


@pytest.mark.slow
@pytest.mark.parametrize("goal", ["sum-rate", "min-power"])
def test_the_gap_is_to_the_bound_that_dual_proves(goal, dtype):
    demands = np.where(np.arange(B) == 0, 50, 0.01)[:, None] if goal == "min-power" else None
    problem, (owner, p, q) = problem_in(dtype, min_rate=demands), allocation(dtype)
    p[0] *= 2
    best = mj.solve(problem, "direct", goal=goal)
    solution = mj.evaluate(problem, "direct", owner, p, 0, bound=True, goal=goal)
    if goal == "min-power":
        assert solution.upper_bound is None and np.flatnonzero(solution.proven_infeasible).tolist() == [0]
        expected = 1 - np.asarray(best.lower_bound) / 4
    else:
        expected = 1 - user_rates(problem, "direct", owner, p, q) @ WEIGHTS / np.asarray(best.upper_bound)
    assert np.isnan(solution.gap[0]) and (expected[1:] > 0).all()
    np.testing.assert_allclose(solution.gap[1:], expected[1:], atol=10 * np.finfo(dtype).eps)
    again = mj.evaluate(problem, "direct", best.owner, best.source_power, 0, bound=True, goal=goal)
    np.testing.assert_allclose(again.gap, best.gap, atol=10 * np.finfo(dtype).eps)


@pytest.mark.slow
def test_the_bound_under_jit():
    problem = problem_in()
    gap = jax.jit(lambda *given: mj.evaluate(problem, "direct", *given, bound=True).gap)(*allocation())
    np.testing.assert_allclose(gap, mj.evaluate(problem, "direct", *allocation(), bound=True).gap, atol=1e-6)
