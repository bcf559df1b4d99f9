"""`optimal_rate` under each goal, against differences of its own value in float64."""

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.goal_support import GOALS, LIMITS, goal_of, goal_reference, problem_of
from tests.support import FIELDS, as_numpy

pytestmark = pytest.mark.slow
EXACT = mj.Dual(tolerance=1e-8)
STEP = 1e-4
#: `adf` shares its program with the reference tests.
protocols = pytest.mark.parametrize("protocol", [pytest.param("adf", marks=pytest.mark.accuracy), "af"])


def value_and_slopes(problem, protocol, goal):
    value, pull_back = jax.vjp(lambda x: mj.optimal_rate(x, protocol, EXACT, goal=goal_of(goal)), problem)
    return np.asarray(value), as_numpy(pull_back(np.ones(value.shape))[0])


@protocols
@pytest.mark.parametrize("goal", GOALS)
def test_derivatives_in_every_field_match_differences(protocol, goal):
    fields, best = goal_reference(protocol)
    value, slopes = value_and_slopes(problem_of(fields), protocol, goal)
    np.testing.assert_allclose(value, best[goal], rtol=1e-3)
    possible, rng = ~np.isnan(value), np.random.default_rng(0)
    for name in FIELDS + LIMITS:
        slope, change = getattr(slopes, name), fields[name] * rng.uniform(-1, 1, fields[name].shape)
        assert not slope[~possible].any(), name
        up, down = (
            np.asarray(mj.optimal_rate(problem_of(fields, **{name: x}), protocol, EXACT, goal=goal_of(goal)))
            for x in (fields[name] + STEP * change, fields[name] - STEP * change)
        )
        expected, found = (up - down) / (2 * STEP), (slope * change).reshape(len(value), -1).sum(1)
        np.testing.assert_allclose(
            (found / value)[possible], (expected / value)[possible], rtol=0, atol=1e-3, err_msg=name
        )


@protocols
@pytest.mark.parametrize(
    ("goal", "name"),
    [
        # Under max-min many assignments tie without a relay, and a price holds for the one returned.
        *((goal, "relay_budget") for goal in GOALS if goal != "max-min"),
        ("sum-rate", "total_budget"),
        ("energy-efficiency", "total_budget"),
        ("sum-rate", "source_budget"),
    ],
)
def test_the_derivative_at_an_empty_budget_is_the_first_units_worth(protocol, goal, name):
    fields, _ = goal_reference(protocol)
    fields["min_rate"] = fields["min_rate"] / 10 if name == "relay_budget" else None
    if name == "source_budget":
        # A first unit is worth something only on a subcarrier that no other source uses.
        fields["gain_sd"][:, 1:, -1] = fields["gain_sr"][:, 1:, -1] = 0
    first = np.zeros_like(fields[name])
    first.reshape(10, -1)[:, 0] = 1
    fields[name] = fields[name] * (1 - first)
    value, slopes = value_and_slopes(problem_of(fields), protocol, goal)
    moved = problem_of(fields, **{name: fields[name] + 1e-5 * first})
    expected = (np.asarray(mj.optimal_rate(moved, protocol, EXACT, goal=goal_of(goal))) - value) / 1e-5
    found, possible = (getattr(slopes, name) * first).reshape(10, -1).sum(1), ~np.isnan(value)
    assert possible.any()
    np.testing.assert_allclose(found[possible], expected[possible], rtol=1e-2, atol=2e-3)
