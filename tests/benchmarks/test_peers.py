import importlib

import numpy as np
import pytest

import marc_jax as mj
from benchmarks.peers import assignment
from benchmarks.peers.base import instances
from tests.support import reference


@pytest.mark.parametrize(
    ("peer", "library", "name", "answer", "rtol"),
    [
        ("ipopt", "casadi", "k5_n64_weighted", "power_af", 1e-4),
        ("slsqp", "scipy", "k5_n64_weighted", "power_af", 1e-4),
        ("clarabel", "clarabel", "k5_n64_weighted", "power_ndf", 1e-6),
        ("scip", "pyscipopt", "k2_n4", "best_ndf", 1e-4),
    ],
)
def test_formulations_reach_the_reference_values(peer, library, name, answer, rtol):
    pytest.importorskip(library, reason="needs the bench extra")
    module = importlib.import_module(f"benchmarks.peers.{peer}")
    problem, data = reference(name)
    solve = module.build(problem.sources, problem.subcarriers, module.SETTINGS[0])
    objectives, _, finished = np.transpose([solve(one) for one in instances(problem, data["owner"])[:2]])
    np.testing.assert_allclose(objectives, data[answer][:2], rtol=rtol)
    assert finished.all()


@pytest.mark.parametrize("settings", assignment.SETTINGS)
def test_scipy_for_each_split_matches_hungarian(settings):
    problem, _ = reference("k2_n16")
    for one in instances(problem, mj.assign_carriers(problem, "af", "hungarian"))[:3]:
        expected = one.objective("af", *one.equal_powers())
        assert assignment.build(2, 16, settings)(one).objective == pytest.approx(expected, rel=1e-12)
