import subprocess
import sys

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.solve import get_method

GOOD = {
    "gain_sd": np.ones((5, 2, 4)),
    "gain_sr": np.ones((5, 2, 4)),
    "gain_rd": np.ones((5, 4)),
    "source_budget": 1,
    "relay_budget": 1,
}


def with_entry(value):
    gain = np.ones((5, 2, 4))
    gain[3, 1, 2] = value
    return gain


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("gain_sd", np.ones(4), r"has shape \(4,\)"),
        ("gain_sd", np.ones((5, 0, 4)), "at least 1"),
        ("gain_sr", np.ones((5, 4, 2)), r"here \(5, 2, 4\)"),
        ("gain_rd", np.ones((5, 2, 4)), r"here \(5, 4\)"),
        ("gain_sr", with_entry(np.nan), r"\[3, 1, 2\] is NaN"),
        ("gain_sr", with_entry(np.inf), r"\[3, 1, 2\] is infinite"),
        ("gain_sd", with_entry(-3), r"\[3, 1, 2\] is negative \(-3\).*dB"),
        ("gain_sd", np.ones((5, 2, 4), complex), "complex.*from_coefficients"),
        ("gain_sd", np.ma.masked_invalid(with_entry(np.nan)), "masked"),
        ("gain_rd", [[1, 2], [3]], "not a rectangular array"),
        ("source_budget", np.ones(5), r"expected a scalar or \[..., K\]"),
        ("source_budget", "1 W", "must hold numbers"),
        ("relay_budget", np.ones(2), r"has shape \(2,\)"),
        ("relay_budget", None, "must hold numbers"),
        ("weights", [1, -1], "negative"),
    ],
)
def test_bad_fields_are_named(name, value, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        mj.Problem(**GOOD | {name: value})


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda p: mj.solve(p, "df"), "unknown protocol 'df'; choose from af, ndf"),
        (lambda p: mj.solve(p, "af", "duel"), "unknown method 'duel'.*Did you mean 'dual'"),
        (lambda p: mj.solve(p, "af", "greedy"), "unknown method 'greedy'.*greedy.separate"),
        (lambda p: mj.solve(p, "af", mj.Joint()), "unknown method Joint"),
        (lambda p: mj.solve(p, "af", "greedy+water"), "unknown power method 'water'"),
        (lambda p: mj.solve(p, "af", "random+equal"), "'random' needs a key"),
        (lambda p: mj.solve(p, "af", devices="gpu"), "devices must be a list"),
        (lambda p: mj.assign_carriers(p, "af", "best"), "unknown carrier method"),
        (lambda p: mj.allocate_power(p, "af", [0, 1, 2, 0], "equal"), r"owner\[2\] is 2, out of range"),
        (lambda p: mj.allocate_power(p, "af", [0, -1, 0, 0], "equal"), r"owner\[1\] is -1"),
        (lambda p: mj.allocate_power(p, "af", [0, 0.5, 0, 0], "equal"), r"owner\[1\] is 0.5"),
        (lambda p: mj.allocate_power(p, "af", [0, 1], "equal"), r"owner has shape \(2,\)"),
        (lambda p: mj.sum_rate(p, "af", [0] * 4, -1, 1), "source_power is negative"),
        (lambda p: mj.solve(jax.tree.map(lambda x: x * np.nan, p), "af"), "gain_sd.* is NaN"),
        (
            lambda p: mj.solve(jax.tree.map(lambda x: x * 1e20, p), "af", "greedy+equal"),
            "budget / N is above",
        ),
        (lambda p: mj.Dual(tolerance=0), "tolerance must be a positive number"),
        (lambda p: mj.Separate(max_cycles=2.5), "max_cycles must be a whole number"),
        (lambda p: mj.TwoStage(mj.Equal(), mj.Greedy()), "carriers must be"),
        (lambda p: get_method("dual", {"max_node": 3}), "Did you mean 'max_nodes'"),
    ],
)
def test_bad_calls_name_the_cause(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(mj.Problem(**GOOD))


def test_sizes_past_the_limits_are_refused():
    gain = np.broadcast_to(1.0, (2, 70_000))
    with pytest.raises(ValueError, match="subcarriers.*70,000, above the limit of 65,536"):
        mj.Problem(gain, gain, gain[0], 1, 1)


def test_the_gains_set_the_precision_and_scalars_are_broadcast():
    gain = np.ones((5, 2, 4), np.float32)
    problem = mj.Problem(gain, gain, gain[:, 0], np.array([1.0, 2.0]), 3)
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype(np.float32)}
    assert [leaf.shape for leaf in jax.tree.leaves(problem)[3:]] == [(5, 2), (5,), (5, 2)]
    assert mj.Problem([[1, 2]], [[3, 4]], [5, 6], 1, 1).gain_sd.dtype == np.float64


def test_coefficients_in_physical_units():
    h = np.complex64([[3e-21 + 4e-21j, 0]])
    problem = mj.Problem.from_coefficients(h, 2 * h, h[0], 1e-42, 1, 1)
    np.testing.assert_allclose(problem.gain_sr, [[100, 0]], rtol=1e-6)
    with pytest.raises(ValueError, match="noise_power must be positive"):
        mj.Problem.from_coefficients(h, h, h[0], 0, 1, 1)


def test_options_reach_the_stage_that_has_them():
    assert get_method("Greedy+Separate", {"max_cycles": 1e2}) == mj.TwoStage(
        mj.Greedy(), mj.Separate(max_cycles=100)
    )


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    script = """
import sys, jax
before = dict(jax.config.values)
import marc_jax
assert dict(jax.config.values) == before and not jax.live_arrays()
assert not {"matplotlib", "xarray", "optax", "dask", "h5py"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_budget_that_would_vanish_is_refused():
    gains = np.ones((1, 2), np.float32)
    with pytest.raises(ValueError, match="relay_budget holds 1e-50, which is 0"):
        mj.Problem(gains, gains, gains[0], 1, 1e-50)
