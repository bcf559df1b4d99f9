import itertools

import numpy as np
import pytest

import marc_jax as mj
from tests.support import PRECISIONS, PROTOCOLS, cases, check_solution, reference, shortfall

EVERY = list(itertools.product(PROTOCOLS, ["k2_n4", "k4_n4"], PRECISIONS))


@pytest.mark.accuracy
@pytest.mark.parametrize(("protocol", "name", "precision"), cases(EVERY, [("ndf", "k2_n4", "float32")]))
def test_finds_the_best_assignment_of_every_realisation(protocol, name, precision):
    problem, data = reference(name, precision)
    solution = mj.solve(problem, protocol, "exhaustive", history=True)
    check_solution(problem, protocol, solution)
    assert np.abs(shortfall(solution, data[f"best_{protocol}"])).max() <= 1e-4
    assert (np.asarray(solution.upper_bound) >= data[f"best_{protocol}"]).all()
    assert solution.converged.all() and (solution.iterations == problem.sources**4).all()
    np.testing.assert_allclose(solution.history[:, -1], solution.objective, rtol=1e-5)


@pytest.mark.parametrize(("shape", "count"), [((2, 17), "131,072"), ((64, 4096), "about 1e7398")])
def test_too_many_assignments_are_refused(shape, count):
    problem = mj.Problem(np.ones(shape), np.ones(shape), np.ones(shape[1]), 1, 1)
    with pytest.raises(ValueError, match=f"{count} assignments.*65,536.*'dual'"):
        mj.solve(problem, "af", "exhaustive")
