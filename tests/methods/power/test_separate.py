import itertools

import numpy as np
import pytest

import marc_jax as mj
from tests.support import PRECISIONS, PROTOCOLS, REFERENCE_SETS, cases, check_solution, reference, shortfall

QUICK = [(protocol, "k2_n32_extreme", "float32") for protocol in ("af", "ndf", "cf")] + [
    ("af", "k2_n4", "float32"),
    ("adf", "k5_n64_weighted", "float64"),
    ("direct", "k5_n64_weighted", "float64"),
]


@pytest.mark.accuracy
@pytest.mark.parametrize(
    ("protocol", "name", "precision"),
    cases(list(itertools.product(PROTOCOLS, REFERENCE_SETS, PRECISIONS)), QUICK),
)
def test_reaches_the_reference_powers(protocol, name, precision):
    problem, data = reference(name, precision)
    solution = mj.allocate_power(problem, protocol, data["owner"], "separate")
    check_solution(problem, protocol, solution)
    np.testing.assert_array_equal(solution.owner, data["owner"])
    allowed = 1e-4 if "df" not in protocol else 0.15 if "extreme" in name else 0.02
    assert shortfall(solution, data[f"power_{protocol}"]).mean() <= allowed
    assert solution.converged.all()


def test_direct_is_classic_water_filling():
    problem, data = reference("k5_n64_weighted")
    power = np.asarray(mj.allocate_power(problem, "direct", data["owner"], "separate").source_power)
    for index, source in itertools.product(range(6), range(5)):
        own = data["owner"][index] == source
        floors = 1 / problem.gain_sd[index, source, own]
        level = (
            (problem.source_budget[index, source] + np.sort(floors).cumsum()) / np.arange(1, own.sum() + 1)
        ).min()
        np.testing.assert_allclose(power[index, own], np.maximum(level - floors, 0), atol=1e-8)


def test_history_and_the_cap():
    # In float32 the stopping rule is within rounding, and two programs may stop a cycle apart.
    problem, data = reference("k2_n4")
    equal = mj.allocate_power(problem, "af", data["owner"], "equal")
    capped = mj.allocate_power(problem, "af", data["owner"], mj.Separate(max_cycles=3), history=True)
    uncapped = mj.allocate_power(problem, "af", data["owner"], "separate")
    np.testing.assert_array_equal(capped.converged, uncapped.iterations <= 3)
    np.testing.assert_array_equal(capped.iterations, np.minimum(uncapped.iterations, 3))
    assert capped.history.shape == (128, 4) and (np.diff(capped.history) >= 0).all()
    np.testing.assert_allclose(capped.history[:, 0], equal.objective, rtol=1e-5)
    np.testing.assert_allclose(capped.history[:, -1], capped.objective, rtol=1e-5)


def test_equal_spreads_each_budget_over_its_own_subcarriers():
    ones = np.ones((3, 4))
    problem = mj.Problem(ones, ones, ones[0], [6.0, 5.0, 7.0], 2.0)
    solution = mj.allocate_power(problem, "af", [0, 0, 2, 0], "equal")
    np.testing.assert_allclose(solution.source_power, [2, 2, 7, 2])
    np.testing.assert_allclose(solution.relay_power, [0.5] * 4)
    assert solution.user_rates[1] == 0 and solution.iterations == 1 and solution.converged
