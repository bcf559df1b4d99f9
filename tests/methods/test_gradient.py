import itertools

import jax
import numpy as np
import optax
import pytest

import marc_jax as mj
from marc_jax.methods.gradient import Gradient
from marc_jax.solve import solve
from tests.support import PRECISIONS, cases, check_solution, each, reference


def loss(solution, best):
    return 1 - np.asarray(solution.objective) / best


ALLOWED_LOSS = {"af": 0.005, "cf": 0.005, "direct": 0.005, "ndf": 0.02, "adf": 0.02}
EVERY = list(itertools.product(ALLOWED_LOSS, PRECISIONS))


@pytest.mark.accuracy
@pytest.mark.parametrize(("protocol", "precision"), cases(EVERY, [("af", "float32"), ("ndf", "float32")]))
def test_close_to_the_best_assignment(protocol, precision):
    problem, data = reference("k2_n4", precision)
    solution = solve(problem, protocol, "gradient")
    check_solution(problem, protocol, solution)
    assert solution.converged.all()
    assert loss(solution, data[f"best_{protocol}"]).mean() < ALLOWED_LOSS[protocol]
    assert (np.asarray(solution.objective) <= data[f"bound_{protocol}"] * (1 + 1e-6)).all()


@pytest.mark.accuracy
@pytest.mark.parametrize("protocol", each(["af", "adf"], ["af"]))
def test_every_extreme_realisation(protocol):
    allowed = {"af": 0.01, "adf": 0.08}[protocol]
    problem, data = reference("k2_n32_extreme", np.float32)
    solution = solve(problem, protocol, "gradient")
    check_solution(problem, protocol, solution)
    assert solution.converged.all() and loss(solution, data[f"best_{protocol}"]).max() < allowed


def test_weights_budgets_history_and_cap():
    problem, data = reference("k5_n64_weighted")
    solution = solve(problem, "cf", Gradient(max_iterations=500), history=True)
    check_solution(problem, "cf", solution)
    assert loss(solution, data["best_cf"]).max() < 0.015
    assert solution.iterations.max() == 500 and solution.converged.any()
    np.testing.assert_array_equal(solution.converged, solution.iterations < 500)
    for history, iterations, objective in zip(
        *map(np.asarray, (solution.history, solution.iterations, solution.objective)), strict=True
    ):
        assert (np.diff(history[:iterations]) >= 0).all() and history[0] < history[iterations - 1]
        np.testing.assert_allclose(history[iterations:], objective, rtol=1e-12)


def test_one_source_finds_water_filling_by_hand():
    problem = mj.Problem([[1.0, 0.5, 0.1]], np.ones((1, 3)), np.ones(3), 3.0, 1.0)
    solution = solve(problem, "direct", "gradient")
    np.testing.assert_allclose(solution.source_power, [2, 1, 0], atol=2e-3)
    assert solution.objective == pytest.approx(np.log2(3 * 1.5) / 6, rel=1e-7)
    assert (solution.relay_power == 0).all()


@pytest.mark.parametrize("protocol", ["af", "ndf"])
def test_zeros_and_ties(protocol):
    problem = jax.tree.map(np.array, reference("k2_n4", np.float32)[0])
    problem.gain_sd[0], problem.gain_sr[0] = 0, 0
    problem.source_budget[1, 0] = 0
    problem.weights[2, 0] = 0
    problem.relay_budget[3] = 0
    problem.weights[4] = 0
    problem.gain_sd[5], problem.gain_sr[5], problem.gain_rd[5] = 1, 4, 4
    solution = solve(problem, protocol, "gradient")
    check_solution(problem, protocol, solution)
    assert solution.converged.all() and solution.objective[0] == solution.objective[4] == 0
    assert (solution.user_rates[1:3, 0] == 0).all() and (solution.user_rates[1:3, 1] > 0).all()
    # Identical sources on flat channels should end with two subcarriers each.
    assert np.bincount(solution.owner[5]).tolist() == [2, 2]


def test_an_optax_optimiser_chooses_the_steps():
    problem, data = reference("k2_n4", np.float32)
    solution = solve(problem, "af", Gradient(optimizer=optax.adam(optax.linear_schedule(0.1, 0.02, 200))))
    check_solution(problem, "af", solution)
    assert solution.converged.all() and (solution.iterations > Gradient.patience).all()
    assert loss(solution, data["best_af"]).mean() < 0.01


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_iterations": 0}, "max_iterations"),
        ({"tolerance": -1}, "tolerance"),
        ({"optimizer": "adamm"}, "Did you mean 'adam'"),
        ({"optimizer": optax.adam}, "optax optimiser"),
        ({"optimizer": optax.adam(0.1), "step_size": 1}, "no effect"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        Gradient(**options)
