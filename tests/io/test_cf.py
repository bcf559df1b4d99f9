"""Attributes that change what a file's stored numbers mean."""

import h5netcdf.legacyapi
import h5py
import numpy as np
import pytest
import xarray as xr

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, labelled, write

ENGINES = ["h5netcdf", "scipy"]
REST = {"noise_power": 1, "source_budget": 1, "relay_budget": 1}


def with_attributes(folder, values, **attributes):
    path = write(folder, "h5", values)
    with h5py.File(path, "a") as file:
        for name, its_own in attributes.items():
            file[name].attrs.update(its_own)
    return path


def relay_link(folder, stored, attributes, field="gain_rd"):
    """A file whose relay link is `stored`."""
    ones = np.ones((1, len(stored)), np.float32)
    values = {field.replace("rd", "sd"): ones, field.replace("rd", "sr"): ones, field: stored}
    return with_attributes(folder, values | REST, **{field: attributes})


@pytest.mark.parametrize("engine", ENGINES)
def test_filled_guard_bins_are_refused_or_dead(tmp_path, engine):
    values = arrays()
    data = labelled(values | {"noise_power": np.ones((5, 7))})
    links = {f"gain_{link}": f"h_{link}" for link in ("sd", "sr", "rd")}
    for gain in links:
        data[gain] = np.sqrt(data[gain]).where(data.tone > 1)
        values[gain][..., :2] = 0
    encoding = {name: {"_FillValue": -999.0} for name in links.values()}
    data.rename(links).to_netcdf(tmp_path / "p.nc", engine=engine, encoding=encoding)
    with pytest.raises(ValueError, match=r"h_sd\[0, 0, 0\] is NaN or missing.*_FillValue -999.*-nan-as-dead"):
        load_problem(tmp_path / "p.nc")
    assert_holds(load_problem(tmp_path / "p.nc", nan_as_dead=True), values)


@pytest.mark.parametrize("engine", ENGINES)
def test_every_field_is_unpacked(tmp_path, engine):
    values = {name: 1 + np.round(value * 64) / 64 for name, value in arrays().items()}
    packed = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 3.0, "_FillValue": -1000}
    data = labelled(values | {"noise_power": np.full((5, 7), 2.0)})
    data.to_netcdf(tmp_path / "p.nc", engine=engine, encoding=dict.fromkeys(data, packed))
    halved = {name: value / 2 for name, value in values.items() if name.startswith("gain")}
    assert_holds(load_problem(tmp_path / "p.nc", names={"noise_power": "noise_power"}), values | halved, 0)


@pytest.mark.parametrize(
    ("stored", "attributes", "meant"),
    [
        (np.float64([1, 999]), {"_FillValue": 999}, [1, 0]),
        (np.float32([1, 999.9]), {"missing_value": 999.9}, [1, 0]),
        (np.float32([1, 999]), {"missing_value": "999"}, [1, 0]),
        (np.array([1, 7, 8, 9], ">i2"), {"_FillValue": [7], "missing_value": [8, 9]}, [1, 0, 0, 0]),
        (np.int16([1, 2]), {"_FillValue": np.nan, "missing_value": 1.5}, [1, 2]),
        (np.int16([1, 2, -1]), {"scale_factor": 30000, "_FillValue": -1}, [30000, 60000, 0]),
        (np.int32([2**24 + 1, 0]), {"scale_factor": np.float32([0.5])}, [2**23 + 0.5, 0]),
        (np.float64([0.1]), {"scale_factor": np.float32(1)}, [0.1]),
        (np.uint8([1, 255]), {"add_offset": 10}, [11, 265]),
        (np.int8([-56, -1, -2]), {"_Unsigned": "true", "_FillValue": -1, "missing_value": 254}, [200, 0, 0]),
        (np.int8([-56, -2]), {"_Unsigned": np.bytes_("True"), "valid_max": np.int8(-3)}, [200, 0]),
        (np.uint8([255, 1]), {"_Unsigned": "false", "add_offset": 2.0}, [1, 3]),
        (np.float64([-5, 1, 9, 10]), {"valid_range": [1, 9]}, [0, 1, 9, 0]),
        (np.float32([0.5, 0.7]), {"valid_min": 0.7}, np.float32([0, 0.7])),
        (np.int16([100, 101]), {"valid_max": 100, "scale_factor": 0.5}, [50, 0]),
        (np.uint16([1, 65535]), {}, [1, 65535]),
    ],
)
def test_attributes_in_plain_hdf5(tmp_path, stored, attributes, meant):
    problem = load_problem(relay_link(tmp_path, stored, attributes), nan_as_dead=True)
    np.testing.assert_array_equal(problem.gain_rd, meant)


@pytest.mark.parametrize(
    ("stored", "attributes", "dtype"),
    [
        (np.int16, {"_FillValue": 2}, np.float64),
        (np.int16, {"scale_factor": np.float32(2)}, np.float32),
        (np.int16, {"scale_factor": np.float64(2)}, np.float64),
        (np.float32, {"_FillValue": np.float64(2)}, np.float32),
    ],
)
def test_the_precision_of_decoded_channels(tmp_path, stored, attributes, dtype):
    path = relay_link(tmp_path, stored([1, 2]), attributes)
    assert load_problem(path, nan_as_dead=True).gain_rd.dtype == dtype


def pairs(*numbers):
    return np.array(list(numbers), [("re", "i2"), ("im", "i2")])


@pytest.mark.parametrize(
    ("stored", "attributes", "gains"),
    [
        (np.array([3 + 4j, -9, -9 + 1j]), {"_FillValue": -9 + 0j}, [25, 0, 82]),
        (np.complex64([3 + 4j, -9, -9 - 9j]), {"missing_value": -9.0}, [25, 0, 0]),
        (pairs((6, 8), (-9, -9)), {"_FillValue": pairs((-9, -9)), "scale_factor": 0.5}, [25, 0]),
        (pairs((0, 2), (0, 0)), {"_FillValue": 0}, [4, 0]),
        (pairs((3, 4), (3, 99)), {"valid_range": [-9, 9]}, [25, 0]),
    ],
)
def test_complex_numbers(tmp_path, stored, attributes, gains):
    problem = load_problem(relay_link(tmp_path, stored, attributes, "h_rd"), nan_as_dead=True)
    np.testing.assert_array_equal(problem.gain_rd, gains)


@pytest.mark.parametrize(
    ("stored", "attributes", "cause"),
    [
        (pairs((3, 4)), {"add_offset": 1.0}, "one part or to both"),
        (np.int16([1]), {"scale_factor": [1.0, 2.0]}, "scale_factor is .*, not a real number"),
        (np.int16([1]), {"valid_range": 3}, "not two real numbers"),
        (np.int16([1]), {"_FillValue": "none"}, "_FillValue is 'none', not a number"),
        (np.int16([1]), {"_Unsigned": "maybe"}, "neither 'true' nor 'false'"),
        (np.int16([500]), {"scale_factor": 0.01, "valid_max": 10.0}, "the packed or the unpacked"),
    ],
)
def test_attributes_without_one_meaning_are_refused(tmp_path, stored, attributes, cause):
    with pytest.raises(ValueError, match=f"h_rd.*{cause}"):
        load_problem(relay_link(tmp_path, stored, attributes, "h_rd"), nan_as_dead=True)


@pytest.mark.parametrize("field", ["source_budget", "relay_budget", "weights"])
def test_a_missing_budget_or_weight_is_never_dead(tmp_path, field):
    path = with_attributes(tmp_path, arrays(), **{field: {"missing_value": arrays()[field].flat[1]}})
    with pytest.raises(ValueError, match=rf"{field}\[.*1\] is NaN or missing.*missing_value"):
        load_problem(path, nan_as_dead=True)


def test_missing_noise_silences_its_subcarrier(tmp_path):
    values = arrays() | {"noise_power": np.array([1, 1, 999, 1, 1, 1, 1])}
    path = with_attributes(tmp_path, values, noise_power={"_FillValue": 999})
    problem = load_problem(path, names={"noise_power": "noise_power"}, nan_as_dead=True)
    np.testing.assert_array_equal(problem.gain_sd, values["gain_sd"] * (np.arange(7) != 2))


@pytest.mark.parametrize("dtype", ["f4", "f8", "u2", "i4"])
def test_entries_that_netcdf_never_wrote(tmp_path, dtype):
    with h5netcdf.legacyapi.Dataset(tmp_path / "p.nc", "w") as file:
        file.createDimension("source", 1)
        file.createDimension("tone", 3)
        for name in ("gain_sd", "gain_sr"):
            file.createVariable(name, dtype, ("source", "tone"))[:] = 2
        file.createVariable("gain_rd", dtype, ("tone",))[:2] = 5
    with pytest.raises(ValueError, match=r"gain_rd\[2\] is NaN or missing.*never written"):
        load_problem(tmp_path / "p.nc", **REST)
    np.testing.assert_array_equal(
        load_problem(tmp_path / "p.nc", nan_as_dead=True, **REST).gain_rd, [5, 5, 0]
    )


@pytest.mark.parametrize("options", [{"fillvalue": 7}, {"chunks": (1, 7)}])
def test_entries_that_plain_hdf5_may_never_have_written(tmp_path, options):
    path = write(tmp_path, "h5", arrays())
    with h5py.File(path, "a") as file:
        file.create_dataset("partial", (5, 7), float, **options)[:4] = 1
    with pytest.warns(UserWarning, match="7 entries of partial equal its HDF5 fill value"):
        load_problem(path, names={"gain_rd": "partial"})


@pytest.mark.parametrize("matlab_class", ["string", "datetime", "interval"])
def test_a_matlab_object_is_not_its_stored_numbers(tmp_path, matlab_class):
    path = with_attributes(tmp_path, arrays(), weights={"MATLAB_class": np.bytes_(matlab_class)})
    with pytest.raises(ValueError, match=f"weights is: MATLAB {matlab_class}"):
        load_problem(path)


@pytest.mark.parametrize(
    ("units", "options", "message"),
    [
        ({"gain_sd": "decibels"}, {}, "gain_sd are decibels.*--gains-in-db"),
        ({"gain_sd": np.array([b"dB"])}, {}, "gain_sd are dB.*--gains-in-db"),
        ({"gain_sd": "0.1 dB"}, {"gains_in_db": True}, "no flag converts"),
        ({"gain_sd": "dBm"}, {"gains_in_db": True}, "no flag converts"),
        ({"gain_sd": "dB", "gain_rd": "1"}, {"gains_in_db": True}, "gain_rd are 1, which is linear"),
        ({"weights": "dB"}, {}, "no flag converts for weights"),
        ({"relay_budget": "0.1 lg(re 1 mW)"}, {}, "--budgets-in-dbm"),
        ({"relay_budget": "dBW"}, {"budgets_in_dbm": True}, "dBW, which no flag converts"),
        ({"relay_budget": "W"}, {"budgets_in_dbm": True}, "--budgets-in-dbm would convert it"),
        ({"source_budget": "mW", "relay_budget": "watts"}, {}, "in mW, but relay_budget is in watts"),
        ({"source_budget": "mW", "gain_sd": "1/W"}, {}, "in 1/W, but source_budget is in mW"),
        ({"source_budget": "mW"}, {"noise_power": -90, "noise_in_dbm": True}, "mW, but noise_power is conv"),
        ({"noise_power": "dBm/Hz"}, {"names": {"noise_power": "noise_power"}}, "a density"),
        ({"noise_power": "dBm"}, {}, "may or may not be divided"),
    ],
)
def test_units_that_disagree_with_the_reading_are_refused(tmp_path, units, options, message):
    attributes = {name: {"Units": stated} for name, stated in units.items()}
    with pytest.raises(ValueError, match=message):
        load_problem(with_attributes(tmp_path, arrays() | {"noise_power": 1}, **attributes), **options)


@pytest.mark.parametrize("engine", ENGINES)
def test_stated_decibels_are_converted_once(tmp_path, engine):
    values = arrays() | {"relay_budget": 0.1}
    data = 10 * np.log10(labelled(arrays()).drop_vars(["weights", "relay_budget"]))
    data["source_budget"] += 30
    for name in data:
        data[name].attrs["units"] = "dB" if name.startswith("gain") else "dBm"
    data.attrs = {"relay_budget": 20, "relay_budget_units": "dBm"}
    data.to_netcdf(tmp_path / "p.nc", engine=engine)
    with pytest.raises(ValueError, match="units of relay_budget are dBm"):
        load_problem(tmp_path / "p.nc", gains_in_db=True, source_budget=1)
    weights = xr.DataArray(values["weights"].T, dims=("source", "draw"))
    assert_holds(
        load_problem(tmp_path / "p.nc", gains_in_db=True, budgets_in_dbm=True, weights=weights), values
    )


@pytest.mark.filterwarnings("ignore:saving variable")
def test_packing_may_use_the_whole_range(tmp_path):
    values = arrays()
    step = values["gain_sd"].max() / 65535
    values["gain_sd"] = np.round(values["gain_sd"] / step) * step
    packed = {"gain_sd": {"dtype": "uint16", "scale_factor": step}}
    labelled(values).to_netcdf(tmp_path / "p.nc", engine="h5netcdf", encoding=packed)
    assert_holds(load_problem(tmp_path / "p.nc", nan_as_dead=True), values)


def test_a_packed_default_fill_is_not_dropped_in_silence(tmp_path):
    data = labelled(arrays())
    data["gain_rd"] = (("draw", "tone"), np.full((5, 7), -32767, np.int16), {"scale_factor": -1e-4})
    data.to_netcdf(tmp_path / "p.nc", engine="scipy")
    with pytest.warns(UserWarning, match="gain_rd holds netCDF's default fill, -32767"):
        assert not load_problem(tmp_path / "p.nc", nan_as_dead=True).gain_rd.any()


def test_sources_and_relay_may_each_have_their_own_unit(tmp_path):
    units = {
        "gain_sd": "1/mW",
        "gain_sr": "1/mW",
        "source_budget": "mW",
        "gain_rd": "1/W",
        "relay_budget": "W",
    }
    attributes = {name: {"units": stated} for name, stated in units.items()}
    assert_holds(load_problem(with_attributes(tmp_path, arrays(), **attributes)), arrays())
    attributes["relay_budget"] = {"units": "mW"}
    with pytest.raises(ValueError, match="gain_rd is in 1/W, but relay_budget is in mW"):
        load_problem(with_attributes(tmp_path, arrays(), **attributes))


def test_a_density_cancels_if_every_power_has_it(tmp_path):
    values, powers = arrays(), ("source_budget", "relay_budget", "noise_power")
    path = with_attributes(tmp_path, values | {"noise_power": 1}, **dict.fromkeys(powers, {"units": "W/Hz"}))
    assert_holds(load_problem(path, names={"noise_power": "noise_power"}), values)
