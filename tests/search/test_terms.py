import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.support import check_solution, each


@pytest.mark.accuracy
@pytest.mark.parametrize("name", each(["af", "cf", "direct"], []))
def test_twenty_sources_need_hardly_a_tree(name):
    problem = mj.Scenario(sources=20, subcarriers=256).sample(jax.random.key(0), 8)
    solution = mj.solve(problem, name)
    check_solution(problem, name, solution)
    assert solution.converged.all() and solution.gap.min() > 0 and np.median(solution.iterations) == 1
