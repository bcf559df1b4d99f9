"""A user's function in `solve`: what it is given, and what becomes of its result."""

import dataclasses
import functools
import pickle
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.solve import get_method, is_users
from tests.model.test_evaluation import OWNER, WEIGHTS, B, N, allocation, problem_in
from tests.support import check_solution, user_rates


def owners(problem, protocol, key):
    return problem.gain_sd.argmax(1)


def whole(problem, protocol, key, power=0.5):
    return owners(problem, protocol, key), power, jnp.ones((len(key), 1))


def giving(result):
    return lambda problem, protocol, key: result


def test_an_allocation_is_scored_by_us(dtype):
    problem, counts = problem_in(dtype), []
    solution = mj.solve(problem, "af", whole, progress=counts.append)
    check_solution(problem, "af", solution)
    np.testing.assert_array_equal(solution.owner, problem.gain_sd.argmax(1))
    assert solution.feasible.all() and sum(counts) == B


@pytest.mark.costly
@pytest.mark.parametrize("shape", [(), (2, 4), (0,)])
def test_any_batch_shape_is_one_axis(shape):
    count = int(np.prod(shape))
    problem = jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), problem_in())
    for method in (whole, mj.TwoStage(owners, mj.Equal())):
        solution = mj.solve(problem, "af", method)
        check_solution(problem, "af", solution)
        np.testing.assert_array_equal(solution.owner, problem.gain_sd.argmax(-2))


def test_the_function_gets_a_copy_keys_and_the_goal():
    problem, calls = problem_in(), []

    def vandal(problem, protocol, key, goal):
        calls.append((protocol, jax.random.key_data(key), goal))
        problem.gain_sd[:] = problem.source_budget[:] = 1e6
        return allocation()

    keys = jax.vmap(jax.random.fold_in, (None, 0))(jax.random.key(0), np.arange(B, dtype=np.uint32))
    solution = mj.solve(problem, "AF", vandal)
    mj.solve(problem, "af", vandal, key=keys[::-1], goal=mj.EnergyEfficiency(2))
    np.testing.assert_allclose(solution.user_rates, user_rates(problem_in(), "af", *allocation()), rtol=1e-13)
    np.testing.assert_array_equal(problem.gain_sd, problem_in().gain_sd)
    np.testing.assert_array_equal([calls[0][1], calls[1][1][::-1]], [jax.random.key_data(keys)] * 2)
    assert [call[::2] for call in calls] == [("af", "sum-rate"), ("af", mj.EnergyEfficiency(2))]


def test_a_wrapper_is_not_given_a_goal_that_it_cannot_pass_on():
    assert mj.solve(problem_in(), "af", lambda *given, **named: whole(*given, **named)).feasible.all()


def test_of_a_solution_only_the_allocation_and_the_effort_are_believed():
    (owner, p, q), huge, yes = allocation(), np.full(B, 99.0), np.ones(B, bool)
    p[1] *= 2
    claims = {"upper_bound": huge, "gap": 0 * huge, "feasible": yes, "proven_infeasible": yes}
    boast = mj.Solution(owner, p, q, huge, huge, huge, np.arange(B) > 2, np.arange(B), **claims)
    solution = mj.solve(problem_in(), "af", giving(boast))
    expected = user_rates(problem_in(), "af", owner, p, q) @ WEIGHTS
    np.testing.assert_allclose(solution.objective, expected, rtol=1e-13)
    assert np.flatnonzero(~solution.feasible).tolist() == [1] and not solution.proven_infeasible.any()
    assert solution.upper_bound is solution.gap is None
    np.testing.assert_array_equal([solution.iterations, solution.converged], [range(B), boast.converged])


def test_relays_and_protocols_come_in_a_solution():
    problem, protocol = problem_in(relays=(2,), block_size=2), "cf+two-slot"
    with pytest.raises(ValueError, match=r"choose each subcarrier's relay and protocol_index.*evaluate\("):
        mj.solve(problem, protocol, giving(allocation()))

    def routed(problem, protocol, key):
        return mj.evaluate(problem, protocol, *allocation(), relay=[0, 1, 0, 1], protocol_index=1 - OWNER)

    solution = mj.solve(problem, protocol, routed)
    check_solution(problem, protocol, solution)
    np.testing.assert_array_equal(solution.protocol_index, 1 - OWNER)


@pytest.mark.parametrize(
    ("power", "protocol", "goal", "fields"),
    [
        pytest.param("equal", "af", "sum-rate", {}, marks=pytest.mark.costly),
        pytest.param(
            "equal", "af+direct", "max-min", {"relays": (2,), "block_size": 2}, marks=pytest.mark.slow
        ),
        pytest.param("joint", "direct", "sum-rate", {}, marks=pytest.mark.slow),
        pytest.param("joint", "direct", "min-power", {"min_rate": 0.01}, marks=pytest.mark.slow),
    ],
)
def test_a_pair_voids_only_the_realisations_with_bad_owners(power, protocol, goal, fields):
    problem, owner = problem_in(**fields), OWNER.astype(float)
    owner[1], owner[2], owner[3, 0] = 2, np.nan, 1 if problem.block_size > 1 else 0.5
    stage = get_method(f"greedy+{power}").power
    solution = mj.solve(problem, protocol, mj.TwoStage(giving((owner, np.nan, -1)), stage), goal=goal)
    expected = mj.allocate_power(problem, protocol, OWNER, power, goal=goal)
    is_valid = ~np.isin(range(B), [1, 2, 3])
    np.testing.assert_array_equal(solution.feasible, is_valid)
    assert not solution.proven_infeasible.any()
    for name, field in vars(dataclasses.replace(solution, carrier_iterations=None)).items():
        if field is not None:
            np.testing.assert_array_equal(field[is_valid], getattr(expected, name)[is_valid], name)
            assert field.dtype.kind != "f" or np.isnan(field[~is_valid]).all()


def test_assign_carriers_takes_a_function_and_refuses_bad_owners():
    problem = problem_in()
    np.testing.assert_array_equal(mj.assign_carriers(problem, "af", whole), problem.gain_sd.argmax(1))
    with pytest.raises(ValueError, match=r"<lambda>' gave .* owner\[0, 2\] is 2, out of range"):
        mj.assign_carriers(problem, "af", giving(OWNER + 1))


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        (owners, r"owners\+joint' or '.*owners\+equal'"),
        (giving(None), "expected owner, .* got None"),
        (giving((OWNER, 1)), "got a tuple of 2"),
        (giving((OWNER[0], 1, 1)), r"owner has shape \(4,\); expected \[B, N\]"),
        (giving((OWNER, np.ones(N), 1)), r"source_power has shape \(4,\)"),
        (giving((OWNER, 1, 1j)), "relay_power is complex"),
        (lambda problem: OWNER, r"cannot be called as function\(problem, protocol, key\)"),
        (lambda problem, protocol, key, depth: OWNER, "missing a required argument: 'depth'"),
        (mj.Greedy, "unknown method"),
    ],
)
def test_a_wrong_result_or_signature_names_the_cause(method, cause):
    with pytest.raises(ValueError, match=cause):
        mj.solve(problem_in(), "af", method)


def test_it_cannot_be_traced():
    with pytest.raises(TypeError, match="called on the host"):
        jax.jit(lambda problem: mj.solve(problem, "af", whole))(problem_in())


def test_options_go_to_the_function_as_they_are_or_to_the_power_stage():
    def tuned(problem, protocol, key, Depth=1, *, tolerance=0):
        return OWNER

    method = get_method(mj.TwoStage(tuned, mj.Joint()), {"Depth": 2.0, "tolerance": 5, "max_nodes": 1e2})
    assert repr(method.carriers.options) == "{'Depth': 2.0, 'tolerance': 5}"
    assert method.power == mj.Joint(max_nodes=100) and is_users(method) and not is_users(get_method("dual"))
    for option, cause in {
        "depth": "choose from Depth, tolerance",
        "key": "unknown",
        "goal": "not an",
    }.items():
        with pytest.raises(ValueError, match=cause):
            get_method(tuned, {option: 1})
    for method in (get_method(whole, {"power": 0.25}), functools.partial(whole, power=0.25)):
        assert (np.asarray(mj.solve(problem_in(), "af", method).source_power) == 0.25).all()


@pytest.mark.parametrize(
    ("fail", "original"), [(lambda: np.ones(2).reshape(3), ValueError), (lambda: sys.exit(3), SystemExit)]
)
def test_an_exception_names_the_method_and_the_users_line(fail, original):
    with pytest.raises(mj.MethodError) as raised:
        mj.solve(problem_in(), "af", mj.TwoStage(lambda *given: fail(), mj.Equal()))
    message = str(pickle.loads(pickle.dumps(raised.value)))
    assert f"<lambda>+equal' raised {original.__name__}: {raised.value.__cause__} (" in message
    assert message.endswith(f"({__file__}, line {fail.__code__.co_firstlineno})")


def test_ctrl_c_is_not_the_methods_fault():
    def interrupted(problem, protocol, key):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        mj.solve(problem_in(), "af", interrupted)
