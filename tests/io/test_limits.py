"""`min_rate` and `total_budget` in problem files."""

import h5py
import numpy as np
import pytest
import xarray as xr

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, labelled, limits, write

KINDS = ["npz", "h5", "v5", "v7", "v7.3"]
LINKS = ["gain_sd", "gain_sr", "gain_rd"]
VALUES = arrays() | limits()


def with_units(folder, values, **units):
    path = write(folder, "h5", values)
    with h5py.File(path, "r+") as file:
        for name, stated in units.items():
            file[name].attrs["units"] = stated
    return path


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    "given", [limits(), limits(()), {"min_rate": 0.25}, {"total_budget": 2}], ids=lambda x: "+".join(x)
)
def test_each_shape_in_each_format(tmp_path, kind, given):
    assert_holds(load_problem(write(tmp_path, kind, arrays() | given)), arrays() | given, rtol=0)


@pytest.mark.parametrize("kind", KINDS)
def test_limits_follow_the_stated_axes(tmp_path, kind):
    values = arrays((3,), 3, 3) | limits((3,), 3)
    path = write(tmp_path, kind, {name: np.moveaxis(x, 0, -1) for name, x in values.items()})
    assert_holds(load_problem(path, axes="KNB"), values)


@pytest.mark.parametrize("engine", ["scipy", "h5netcdf"])
def test_named_axes_in_the_file_and_in_arguments(tmp_path, engine):
    values = arrays((3,), 3, 3) | limits((3,), 3)
    data = labelled(values).assign_coords(source=[5, 6, 7])
    data.assign(min_rate=data.min_rate.T).to_netcdf(tmp_path / "p.nc", engine=engine)
    assert_holds(load_problem(tmp_path / "p.nc"), values)
    by_draw, by_source = xr.DataArray([1, 2, 3], dims="draw"), xr.DataArray([3, 2, 1], {"source": [7, 6, 5]})
    assert load_problem(tmp_path / "p.nc", min_rate=by_draw).min_rate[:, 0].tolist() == [1, 2, 3]
    assert load_problem(tmp_path / "p.nc", min_rate=by_source).min_rate[0].tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="total_budget cannot vary along 'source'"):
        load_problem(tmp_path / "p.nc", total_budget=by_source)


def test_limits_survive_the_noise_and_take_the_gains_precision(tmp_path):
    single = {name: VALUES[name].astype(np.float32) for name in LINKS}
    divided = load_problem(write(tmp_path, "npz", VALUES | single), noise_power=1)
    roots = {name.replace("gain", "h"): np.sqrt(gain) for name, gain in single.items()}
    others = {name: value for name, value in VALUES.items() if name not in LINKS}
    for problem in divided, load_problem(write(tmp_path, "npz", others | roots), noise_power=1):
        assert_holds(problem, VALUES, rtol=1e-6)
        assert problem.min_rate.dtype == problem.total_budget.dtype == np.float32


def test_arguments_and_names_replace_the_files_or_leave_them_out(tmp_path):
    path = write(tmp_path, "v7", arrays() | {"minRate": "high", "TOTAL_BUDGET": 9, "qos": [0.1, 0.2]})
    given = {"min_rate": [0.1, 0.2], "total_budget": 3}
    assert_holds(load_problem(path, **given), arrays() | given)
    assert_holds(load_problem(path, names={"min_rate": "qos"}), arrays() | given | {"total_budget": 9})
    assert_holds(load_problem(path, ignore_limits=True), arrays())
    found = load_problem(path, ignore_limits=True, names={"min_rate": "qos"}, total_budget=3)
    assert_holds(found, arrays() | given)


def test_only_filled_limits_beside_the_channels_count(tmp_path):
    assert_holds(
        load_problem(write(tmp_path, "v7", arrays() | {"min_rate": [], "total_budget": []})), arrays()
    )
    path = write(tmp_path, "h5", {"a": VALUES, "b": arrays()})
    assert_holds(load_problem(path, struct="a"), VALUES)
    assert_holds(load_problem(path, struct="b"), arrays())
    for others, name in ({"results": {"min_rate": 1}}, "results.min_rate"), ({"min_rates": 1}, "min_rates"):
        with pytest.warns(UserWarning, match=f"there is no min_rate.*--var min_rate={name}"):
            assert_holds(load_problem(write(tmp_path, "h5", arrays() | others)), arrays())


def test_the_total_is_in_dbm_with_the_other_budgets(tmp_path):
    levels = {name: 10 * np.log10(x) + 30 for name, x in VALUES.items() if name.endswith("budget")}
    path = with_units(tmp_path, VALUES | levels, total_budget="dBm")
    assert_holds(load_problem(path, budgets_in_dbm=True), VALUES)
    assert_holds(load_problem(path, budgets_in_dbm=True, total_budget=20), VALUES | {"total_budget": 0.1})


@pytest.mark.parametrize("units", ["bit/s/Hz", "bps/Hz", "bits s^-1 Hz^-1", "b/(s·Hz)", "bpcu", "1"])
def test_spellings_of_a_rates_unit(tmp_path, units):
    assert_holds(load_problem(with_units(tmp_path, VALUES, min_rate=units)), VALUES)


@pytest.mark.parametrize(
    ("changed", "units", "message"),
    [
        ({"min_rate": [0.1, -1]}, {}, r"min_rate\[1\] is negative \(-1\)\. To"),
        ({"min_rate": np.nan}, {}, "min_rate is NaN"),
        ({"min_rate": np.ones(5)}, {}, "min_rate is 5 where 5x2 or 2 or scalar is expected"),
        ({"min_rate": "high"}, {}, "min_rate must be an array of numbers"),
        ({"total_budget": np.ones(2)}, {}, "total_budget is 2 where 5 or scalar is expected"),
        ({"total_budget": np.inf}, {}, "total_budget is infinite"),
        ({"total_budget": -3}, {}, "total_budget is negative.*--budgets-in-dbm"),
        ({}, {"min_rate": "Mbit/s"}, "Mbit/s, but min_rate is in bit/s/Hz"),
        ({}, {"min_rate": "nat/s/Hz"}, "but min_rate is in bit/s/Hz"),
        ({}, {"total_budget": "dBm"}, "total_budget are dBm.*--budgets-in-dbm"),
        ({}, {"total_budget": "mW", "relay_budget": "W"}, "in W, but total_budget is in mW"),
    ],
)
def test_a_bad_limit_is_named_and_can_be_left_out(tmp_path, changed, units, message):
    path = with_units(tmp_path, VALUES | changed, **units)
    with pytest.raises(ValueError, match=f"{message}.*--ignore-limits"):
        load_problem(path)
    assert_holds(load_problem(path, ignore_limits=True), arrays())


def test_other_errors_do_not_blame_the_files_limits(tmp_path):
    path = write(tmp_path, "npz", VALUES)
    for options in {"min_rate": -1}, {"struct": "absent"}:
        with pytest.raises(ValueError) as raised:
            load_problem(path, **options)
        assert "min_rate" in str(raised.value) and "--ignore-limits" not in str(raised.value)


@pytest.mark.parametrize("options", [{"total_budget": 1}, {"one_power_unit": True}])
def test_powers_in_different_units_are_never_added(tmp_path, options):
    units = dict(zip(VALUES, ["1/mW", "1/mW", "1/W", "mW", "W"], strict=False))
    with pytest.raises(ValueError, match="Store all powers in one unit"):
        load_problem(with_units(tmp_path, arrays(), **units), **options)
