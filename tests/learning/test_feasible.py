import dataclasses

import jax
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.special import softmax

import marc_jax as mj
from tests.learning.differences import random_problem, slope
from tests.learning.model import random_scores


def nearest(scores, axis, unit):
    def project(row):
        level = brentq(
            lambda t: np.maximum(row - t, 0).sum() - unit, row.max() - 2 * unit, row.max(), xtol=1e-15
        )
        return np.maximum(row - level, 0) / unit

    return np.apply_along_axis(project, axis, scores)


MAPS = {
    mj.softmax_allocation: lambda scores, axis, unit: softmax(scores, axis),
    mj.projected_allocation: nearest,
}
each_map = pytest.mark.parametrize("to_allocation", MAPS)


@each_map
def test_feasible_and_as_defined_for_wild_scores(to_allocation, dtype):
    problem = random_problem((4,), dtype=dtype)
    problem.source_budget[0, 1] = problem.relay_budget[1] = 0
    scores = random_scores(problem)
    for array in scores:
        array[1] *= 1e4
        array[2] += 1e4
        array[3].flat[0] = -np.inf
    allocation = jax.jit(to_allocation)(problem, *scores)
    totals = (1, problem.source_budget[..., None], problem.relay_budget[..., None])
    for found, raw, total, axis, unit in zip(
        allocation, scores, totals, (-2, -1, -1), (1, 5, 5), strict=True
    ):
        found = np.asarray(found)
        assert found.dtype == dtype and (found >= 0).all() and found[3].flat[0] == 0
        np.testing.assert_allclose(found.sum(axis, keepdims=True), total, rtol=1e-6)
        expected = total * MAPS[to_allocation](raw.astype(float), axis, unit)
        np.testing.assert_allclose(found, expected, atol=1e-6 if dtype == np.float32 else 1e-10)


@each_map
def test_two_derivatives_through_the_relaxed_rate(to_allocation):
    problem = random_problem((2,))
    problem.source_budget[0, 1] = problem.relay_budget[1] = 0
    scores, directions = random_scores(problem), random_scores(problem, seed=1)

    def along(step):
        budgets = {name: getattr(problem, name) + step for name in ("source_budget", "relay_budget")}
        moved = dataclasses.replace(problem, **budgets)
        raw = (x + step * direction for x, direction in zip(scores, directions, strict=True))
        return mj.relaxed_rate(moved, "af", *jax.vmap(to_allocation)(moved, *raw)).sum()

    orders = jax.jit(lambda step: jax.jvp(jax.value_and_grad(along), (step,), (1.0,)))
    (_, reverse), (forward, second) = orders(0.0)
    np.testing.assert_allclose([reverse, forward], slope(lambda step: float(orders(step)[0][0])), rtol=1e-6)
    np.testing.assert_allclose(second, slope(lambda step: float(orders(step)[0][1])), rtol=1e-6)


@each_map
@pytest.mark.parametrize(
    ("scores", "message"),
    [
        ((np.zeros((5, 3)), 0, 0), "share_scores has shape"),
        ((0, np.nan, 0), r"source_scores\[0, 0\] is nan"),
        ((0, 0, [0, 0, np.inf, 0, 0]), r"relay_scores\[2\] is inf"),
        (([0, 0, -np.inf, 0, 0], 0, 0), "share_scores is -inf for every source"),
        ((0, 0, 1j), "relay_scores is complex"),
    ],
)
def test_bad_scores_are_named(to_allocation, scores, message):
    with pytest.raises(ValueError, match=message):
        to_allocation(random_problem(), *scores)
