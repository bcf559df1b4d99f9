import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import logsumexp

import marc_jax as mj
from marc_jax.learning.spending import share_total
from tests import support
from tests.learning.differences import random_problem, slope
from tests.learning.model import random_scores


def plain_share(total, budgets, levels):
    def spent(log_t):
        return budgets * np.exp(np.minimum(levels + log_t, 0))

    if total >= budgets.sum():
        return budgets
    return spent(brentq(lambda log_t: spent(log_t).sum() - total, -3e4, 3e4, xtol=1e-14))


def test_the_total_is_shared_as_defined_at_any_scale(dtype):
    rng = np.random.default_rng(0)
    budgets = 10 ** rng.uniform(-3, 3, (200, 4)) * (rng.random((200, 4)) > 0.15)
    budgets *= rng.choice([1e-20, 1, 1e20], (200, 1))
    total = budgets.sum(-1) * rng.choice([0, 1e-6, 0.3, 0.9, 2], 200)
    levels = rng.normal(size=(200, 4)) * rng.choice([0, 2, 1e3], (200, 1))
    given = [x.astype(dtype) for x in (total, budgets, levels)]
    total, budgets, levels = (x.astype(float) for x in given)

    def with_slopes(*given):
        spent, pull_back = jax.vjp(share_total, *given)
        return spent, pull_back(np.arange(800, dtype=dtype).reshape(200, 4))

    spent, slopes = support.as_numpy(jax.jit(with_slopes)(*given))
    assert spent.dtype == dtype and (spent >= 0).all() and (spent <= budgets).all()
    error = np.abs(spent - list(map(plain_share, total, budgets, levels))).sum(-1)
    assert (error <= (2e-6 if dtype == np.float32 else 1e-11) * total).all()
    assert all(np.isfinite(x).all() for x in slopes)


@pytest.mark.parametrize("to_allocation", [mj.softmax_allocation, mj.projected_allocation])
def test_the_maps_spend_the_total_and_are_differentiable_in_it_and_the_scores(to_allocation):
    plain = random_problem((4,))
    budgets = np.column_stack([plain.source_budget, plain.relay_budget])
    total = budgets.sum(-1) * [0.1, 0.6, 0.9, 2]
    scores, directions = random_scores(plain), random_scores(plain, seed=1)

    def powers(step):
        problem = dataclasses.replace(plain, total_budget=total + step)
        _, p, q = to_allocation(problem, *(x + step * d for x, d in zip(scores, directions, strict=True)))
        return jax.numpy.concatenate([p, q[:, None]], 1)

    with_slope = jax.jit(lambda step: jax.jvp(powers, (step,), (1.0,)))
    found, derivative = support.as_numpy(with_slope(0.0))
    levels = logsumexp(np.concatenate([scores[1], scores[2][:, None]], 1), -1)
    np.testing.assert_allclose(found.sum(-1), list(map(plain_share, total, budgets, levels)), rtol=1e-12)
    np.testing.assert_allclose(derivative, slope(lambda step: np.asarray(with_slope(step)[0])), atol=1e-7)


def test_rounding_scales_down_to_the_total_and_says_whether_demands_are_met():
    ones = np.ones((4, 2, 2))
    demands = [[0.1, 0.1], [0.1, 0.1], [0.1, 0.31], [0, 0]]
    problem = mj.Problem(ones, ones, ones[:, 0], [1, 2], 3, min_rate=demands, total_budget=[9, 3, 3, 0])

    def rounded(problem, source_power):
        solution = mj.round_allocation(problem, "af", np.eye(2), source_power, [1, 2])
        return (solution.source_power + solution.relay_power).sum(), solution

    (by_problem, by_power), solution = jax.jit(jax.grad(rounded, (0, 1), has_aux=True))(
        problem, 5 * np.eye(2)
    )
    support.check_solution(problem, "af", solution)
    for power in solution.source_power, solution.relay_power:
        np.testing.assert_allclose(power, [[1, 2], [0.5, 1], [0.5, 1], [0, 0]])
    assert solution.feasible.tolist() == [True, True, False, True] and not np.any(solution.proven_infeasible)
    np.testing.assert_allclose(by_problem.total_budget, [0, 1, 1, 1])
    np.testing.assert_allclose(by_power, 0, atol=1e-15)
