"""`block_size` in problem files."""

import h5py
import numpy as np
import pytest

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, labelled, write

VALUES = arrays() | {"block_size": 3}


@pytest.mark.parametrize("kind", ["npz", "h5", "v5", "v7.3"])
@pytest.mark.parametrize("size", [3.0, np.uint8(3), [[3]]])
def test_each_type_in_each_format(tmp_path, kind, size):
    problem = load_problem(write(tmp_path, kind, arrays() | {"blockSize": size}), noise_power=1)
    assert_holds(problem, VALUES)
    assert type(problem.block_size) is int


def test_as_an_attribute_and_in_netcdf(tmp_path):
    with h5py.File(path := write(tmp_path, "h5", arrays()), "a") as file:
        file.attrs["block_size"] = 3
    assert_holds(load_problem(path), VALUES)
    for data in labelled(arrays()).assign(block_size=3), labelled(arrays()).assign_attrs(block_size=3):
        data.to_netcdf(tmp_path / "p.nc", engine="scipy")
        assert_holds(load_problem(tmp_path / "p.nc"), VALUES)


def test_coefficients_keep_it(tmp_path):
    stored = {name.replace("gain", "h"): value for name, value in VALUES.items()}
    assert load_problem(write(tmp_path, "npz", stored), noise_power=2).block_size == 3


def test_arguments_and_names_replace_the_files_or_leave_it_out(tmp_path):
    path = write(tmp_path, "v7", arrays() | {"block_size": "large", "prb": 3})
    assert load_problem(path, block_size=1).block_size == 1
    for ignore_limits in False, True:
        assert_holds(load_problem(path, block_size=3, ignore_limits=ignore_limits), VALUES)
        assert_holds(load_problem(path, names={"block_size": "prb"}, ignore_limits=ignore_limits), VALUES)
    with pytest.raises(ValueError, match="block_size is given both"):
        load_problem(path, block_size=3, names={"block_size": "prb"})
    with pytest.raises(ValueError, match="block_size must be a whole number of at least 1, got 0$"):
        load_problem(path, block_size=0)


def test_only_a_filled_one_beside_the_channels_counts(tmp_path):
    assert_holds(load_problem(write(tmp_path, "v7", arrays() | {"block_size": []})), arrays())
    with pytest.warns(UserWarning, match="there is no block_size.*--var block_size=codec.block_size"):
        assert_holds(load_problem(write(tmp_path, "h5", arrays() | {"codec": {"block_size": 3}})), arrays())


@pytest.mark.parametrize(
    ("size", "message"),
    [
        *(
            (size, f"a whole number of at least 1, but block_size is {size}")
            for size in (0, -2, 2.5, np.nan, np.inf)
        ),
        (2j, "a whole number"),
        ([3, 4], "one number, but block_size is 2 int"),
        ("twelve", "an array of numbers"),
    ],
)
def test_a_bad_one_is_named_and_can_be_left_out(tmp_path, size, message):
    path = write(tmp_path, "npz", arrays() | {"block_size": size})
    with pytest.raises(ValueError, match=f"block_size must be {message}.*--ignore-limits"):
        load_problem(path)
    assert_holds(load_problem(path, ignore_limits=True), arrays())
