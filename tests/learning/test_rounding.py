import jax
import numpy as np
import pytest

import marc_jax as mj
from tests import support
from tests.learning.differences import random_problem
from tests.learning.model import plain_contributions, random_scores

round_under_jit = jax.jit(mj.round_allocation, static_argnums=1)


def random_case(dtype=np.float64):
    """Zeros anywhere, and powers from far below their budgets to above them."""
    problem, rng = random_problem((200,), dtype=dtype), np.random.default_rng(3)
    allocation = [np.exp(scores) for scores in random_scores(problem)]
    for power in allocation[1:]:
        power[:40] *= 1e-25
        power[40:120] *= 0.3
    for array in (*jax.tree.leaves(problem), *allocation):
        array *= rng.random(array.shape) > 0.15
    return problem, allocation


@pytest.mark.parametrize(
    ("protocol", "dtype"),
    [("af", np.float32), ("af", np.float64), ("ndf", np.float64), ("direct", np.float32)],
)
def test_feasible_with_the_largest_contributor_and_no_power_lost(protocol, dtype):
    problem, (share, p, q) = random_case(dtype)
    solution = jax.tree.map(np.asarray, round_under_jit(problem, protocol, share, p, q))
    support.check_solution(problem, protocol, solution)
    assert solution.converged.all() and solution.feasible.all() and not solution.iterations.any()
    worth = problem.weights[..., None] * plain_contributions(problem, protocol, share, p.astype(float), q)
    chosen = np.take_along_axis(worth, solution.owner[:, None], 1)[:, 0]
    np.testing.assert_allclose(chosen, worth.max(1), rtol=1e-5, atol=1e-37)
    owns = solution.owner[:, None] == np.arange(3)[:, None]
    due = owns.any(-1) * np.minimum(p.sum(-1), problem.source_budget)
    np.testing.assert_allclose((owns * solution.source_power[:, None]).sum(-1), due, rtol=1e-5)
    due = (protocol != "direct") * np.minimum(q.sum(-1), problem.relay_budget)
    np.testing.assert_allclose(solution.relay_power.sum(-1), due, rtol=1e-5)


def test_worked_case():
    problem = mj.Problem(np.ones((3, 4)), np.ones((3, 4)), np.ones(4), 8, 2)
    share = [[0.8, 0.6, 0.9, 0.1], [0.1, 0.3, 0.1, 0.2], [0.1, 0.1, 0.0, 0.7]]
    source_power = [[1, 3, 0, 0], [0, 0, 16, 0], [5, 0, 0, 0]]
    solution = mj.round_allocation(problem, "af", share, source_power, [1, 1, 2, 0])
    # Subcarrier 2 goes to the only source with power on it, and the idle last one to its largest share.
    np.testing.assert_array_equal(solution.owner, [0, 0, 1, 2])
    np.testing.assert_allclose(solution.source_power, [1, 3, 8, 5])
    np.testing.assert_allclose(solution.relay_power, [0.5, 0.5, 1, 0])


def test_whole_shares_are_kept_and_lose_nothing():
    problem = random_problem((200,))
    share, p, q = (np.exp(scores) for scores in random_scores(problem))
    owner = share.argmax(1)
    share = (owner[:, None] == np.arange(3)[:, None]).astype(float)
    p *= problem.source_budget[..., None] / p.sum(-1, keepdims=True)
    q *= problem.relay_budget[..., None] / q.sum(-1, keepdims=True)
    solution = round_under_jit(problem, "ndf", share, p, q)
    np.testing.assert_array_equal(solution.owner, owner)
    relaxed = (problem.weights * plain_contributions(problem, "ndf", share, p, q).sum(-1)).sum(-1)
    assert (solution.objective >= relaxed * (1 - 1e-12)).all()


def test_bad_realisations_are_flagged_under_jit_and_harm_no_other():
    problem, (share, p, q) = random_case()
    clean = round_under_jit(problem, "af", share, p, q)
    share[0, 1, 2], p[1, 0, 0], q[2, 3], problem.gain_sr[3, 2, 1] = np.nan, -1e-3, np.inf, np.nan
    spoilt = round_under_jit(problem, "af", share, p, q)
    assert not spoilt.converged[:4].any() and np.isnan(spoilt.objective[:4]).all()
    assert not np.asarray(spoilt.feasible)[:4].any()
    for before, after in zip(jax.tree.leaves(clean), jax.tree.leaves(spoilt), strict=True):
        np.testing.assert_array_equal(np.asarray(before)[4:], np.asarray(after)[4:])


def test_vmap_agrees_and_gradients_are_finite_at_zeros():
    problem, allocation = random_case(np.float32)

    def objective(problem, allocation):
        return mj.round_allocation(problem, "af", *allocation).objective

    value, slopes = jax.jit(jax.vmap(jax.value_and_grad(objective, (0, 1))))(problem, allocation)
    np.testing.assert_allclose(value, round_under_jit(problem, "af", *allocation).objective, rtol=1e-5)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(slopes))


@pytest.mark.parametrize(("sources", "subcarriers"), [(1, 1), (9, 2)])
def test_smallest_sizes_in_the_problems_precision(sources, subcarriers):
    problem = random_problem((), sources, subcarriers, np.float32)
    scores = [array.astype(float) for array in random_scores(problem)]
    solution = jax.jit(lambda *x: mj.round_allocation(problem, "cf", *mj.projected_allocation(problem, *x)))(
        *scores
    )
    support.check_solution(problem, "cf", solution)
