import itertools

import numpy as np
import pytest

import marc_jax as mj
from tests.release.stored import check_against_releases
from tests.support import PRECISIONS, PROTOCOLS, REFERENCE_SETS, cases, check_solution, reference, shortfall

EVERY = list(itertools.product(PROTOCOLS, REFERENCE_SETS, PRECISIONS))
QUICK = [("ndf", "k2_n4", "float32")]


@pytest.mark.accuracy
@pytest.mark.parametrize(("protocol", "name", "precision"), cases(EVERY, QUICK))
def test_every_realisation_reaches_the_reference_powers(protocol, name, precision):
    problem, data = reference(name, precision)
    solution = mj.allocate_power(problem, protocol, data["owner"], "joint")
    check_solution(problem, protocol, solution)
    np.testing.assert_array_equal(solution.owner, data["owner"])
    assert shortfall(solution, data[f"power_{protocol}"]).max() <= 1e-4
    assert (np.asarray(solution.upper_bound) >= data[f"power_{protocol}"]).all()
    assert (solution.gap >= 0).all() and (solution.converged.all() or "extreme" in name)
    check_against_releases(solution, "joint", protocol, name)
