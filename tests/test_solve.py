import subprocess
import sys

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.solve import get_method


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
        call(mj.Problem(np.ones((5, 2, 4)), np.ones((5, 2, 4)), np.ones((5, 4)), 1, 1))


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
