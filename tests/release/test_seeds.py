"""A published seed keeps its meaning."""

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.runtime.devices import enable_x64
from tests.release.stored import each_release, read_json
from tests.support import FIELDS


@each_release
@pytest.mark.parametrize(("dtype", "x64"), [(np.float32, False), (np.float32, True), (np.float64, True)])
def test_a_seed_draws_the_same_channels(release, dtype, x64):
    tolerance = 2e-5 if dtype == np.float32 else 1e-11
    with np.load(release / "draws.npz") as draws, enable_x64(x64):
        for name, fields in read_json(release / "scenarios.json").items():
            problem = mj.Scenario(**fields).sample(jax.random.key(7), 3, start=1000, dtype=dtype)
            for field in FIELDS:
                label = f"{name} {dtype.__name__} {field}"
                drawn = np.asarray(getattr(problem, field))
                np.testing.assert_allclose(drawn, draws[label], rtol=tolerance, err_msg=label, strict=True)


@each_release
def test_a_seed_draws_the_same_random_owners(release):
    problem = mj.Problem(np.ones((3, 5, 16)), np.ones((3, 5, 16)), np.ones((3, 16)), 1, 1)
    with np.load(release / "draws.npz") as draws:
        owner = mj.assign_carriers(problem, "af", "random", key=jax.random.key(7))
        np.testing.assert_array_equal(owner, draws["random owners"])
