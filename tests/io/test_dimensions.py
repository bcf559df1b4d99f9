"""Files whose axes have names. The sizes are equal, so that only the names can tell the axes apart."""

import itertools

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, labelled, write

VALUES = arrays((3,), 3, 3)
LINKS = ["gain_sd", "gain_sr", "gain_rd"]
DIMS = ("draw", "source", "tone")


def saved(folder, data, engine="h5netcdf"):
    data.to_netcdf(folder / "p.nc", engine=engine)
    return folder / "p.nc"


@pytest.mark.parametrize("engine", [pytest.param("h5netcdf", marks=pytest.mark.costly), "scipy"])
@pytest.mark.parametrize("order", list(itertools.permutations(DIMS)))
def test_every_array_is_aligned_by_name(tmp_path, engine, order):
    noise = np.arange(1.0, 10).reshape(3, 3)
    data = labelled(VALUES | {"noise_power": noise})
    mixed = data.transpose(*order[::-1]).assign(gain_sd=data.gain_sd.transpose(*order))
    divided = {name: VALUES[name] / (noise if name == "gain_rd" else noise[:, None]) for name in LINKS}
    problem = load_problem(saved(tmp_path, mixed, engine), names={"noise_power": "noise_power"})
    assert_holds(problem, VALUES | divided)


def test_a_vector_runs_along_the_axis_that_it_names(tmp_path):
    along = np.array([1.0, 2, 4])
    vectors = dict.fromkeys(["source_budget", "noise_power"], ("draw", along))
    data = labelled(VALUES).assign(vectors | {"relay_budget": ("one", [2.0])})
    problem = load_problem(saved(tmp_path, data), names={"noise_power": "noise_power"})
    np.testing.assert_array_equal(problem.source_budget, np.outer(along, np.ones(3)))
    np.testing.assert_array_equal(problem.relay_budget, [2, 2, 2])
    np.testing.assert_array_equal(problem.gain_rd, VALUES["gain_rd"] / along[:, None])


def test_axes_spells_gain_sd_where_the_names_do_not_tell(tmp_path):
    data = labelled(VALUES).rename(draw="x", source="y", tone="z").drop_vars("z")
    path = saved(tmp_path, data.assign(gain_sd=data.gain_sd.transpose("y", "z", "x")))
    with pytest.raises(
        ValueError, match=r"leave open.*\('y', 'z', 'x'\), state it with --axes: KNB \([^)]*\)$"
    ):
        load_problem(path)
    assert_holds(load_problem(path, axes="KNB"), VALUES)
    with pytest.raises(ValueError, match="gain_rd cannot vary along 'z'.*--axes: KNB"):
        load_problem(path, axes="BKN")


def test_axes_that_contradict_the_names_are_refused(tmp_path):
    path = saved(tmp_path, labelled(VALUES)[LINKS].transpose("tone", "source", "draw"))
    with pytest.raises(ValueError, match="takes 'draw' for subcarriers.*--axes: NKB"):
        load_problem(path, axes="BKN", source_budget=1, relay_budget=1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"weights": ("tone", np.ones(3))}, "weights cannot vary along 'tone'"),
        ({"relay_budget": ("source", np.ones(3))}, "relay_budget cannot vary along 'source'"),
        ({"source_budget": ("other", np.ones(3))}, "cannot be matched"),
        ({"gain_rd": ("tone", np.ones(3))}, "gain_rd is 3 along .*does not fit"),
    ],
)
def test_names_that_do_not_fit_are_refused(tmp_path, change, message):
    with pytest.raises(ValueError, match=message):
        load_problem(saved(tmp_path, labelled(VALUES).assign(change)))


def test_real_and_imaginary_parts_are_not_realisations(tmp_path):
    data = labelled(VALUES)[LINKS].rename(gain_sd="h_sd", gain_sr="h_sr", gain_rd="h_rd")
    path = saved(tmp_path, data.expand_dims(complex=2, axis=-1))
    with pytest.raises(ValueError, match="real and imaginary parts along the axis 'complex'"):
        load_problem(path, noise_power=1, source_budget=1, relay_budget=1)


def test_made_up_names_say_nothing_unless_they_are_transposed(tmp_path):
    data = xr.Dataset({name: xr.DataArray(value) for name, value in VALUES.items()})
    assert_holds(load_problem(saved(tmp_path, data)), VALUES)
    data = labelled(VALUES).drop_vars("tone").rename(draw="dim_0", source="dim_1", tone="dim_2")
    data["gain_sr"] = data.gain_sr.transpose("dim_1", "dim_0", "dim_2")
    assert_holds(load_problem(saved(tmp_path, data)), VALUES)


def with_labels(folder, values, **labels):
    path = write(folder, "h5", values)
    with h5py.File(path, "a") as file:
        for name, dims in labels.items():
            for axis, label in zip(file[name].dims, dims, strict=True):
                axis.label = label
    return path


def test_hdf5_dimension_labels(tmp_path):
    turned = {"gain_sr": VALUES["gain_sr"].T, "weights": VALUES["weights"].T}
    path = with_labels(tmp_path, VALUES | turned, gain_sd=DIMS, gain_sr=DIMS[::-1], weights=DIMS[1::-1])
    assert_holds(load_problem(path), VALUES)


def test_arrays_without_names_beside_a_transposed_one(tmp_path):
    path = with_labels(tmp_path, {name: value.T for name, value in VALUES.items()}, gain_sd=DIMS[::-1])
    with pytest.raises(ValueError, match="axes of gain_sr have no names.*--axes: NKB"):
        load_problem(path)
    assert_holds(load_problem(path, axes="NKB"), VALUES)


def test_one_name_for_two_axes_needs_the_order(tmp_path):
    path = with_labels(tmp_path, VALUES, gain_sd=("draw", "x", "x"))
    with pytest.raises(ValueError, match="gain_sd has the axes .*ambiguous.*--axes"):
        load_problem(path)
    assert_holds(load_problem(path, axes="BKN"), VALUES)


def test_coordinates_in_different_groups_are_matched(tmp_path):
    data = labelled(VALUES).assign_coords(source=["near", "mid", "far"])
    others = data[["gain_sr", "gain_rd", "source_budget"]]
    path = saved(tmp_path, data.drop_vars(list(others)))
    others.isel(source=[2, 0, 1], tone=[1, 2, 0]).to_netcdf(path, "a", group="more", engine="h5netcdf")
    assert_holds(load_problem(path), VALUES)
    others.assign_coords(tone=[1, 2, 3]).to_netcdf(path, "a", group="shifted", engine="h5netcdf")
    with pytest.raises(ValueError, match=r"gain_sr has the labels \[1, 2, 3\] along 'tone'"):
        load_problem(path, struct="shifted")


@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_a_given_data_array_is_matched_with_the_files_labels(tmp_path, engine):
    path = saved(tmp_path, labelled(VALUES).assign_coords(source=["near", "mid", "far"]), engine)
    weights = xr.DataArray([3, 1, 2], {"source": ["far", "near", "mid"]})
    assert_holds(load_problem(path, weights=weights), VALUES | {"weights": [[1, 2, 3]] * 3})


def test_a_budget_written_once_along_an_unlimited_dimension_is_not_repeated(tmp_path):
    labelled(VALUES).to_netcdf(tmp_path / "p.nc", engine="h5netcdf", unlimited_dims=["draw"])
    with h5py.File(tmp_path / "p.nc", "a") as file:
        file["relay_budget"].resize((1,))
    with pytest.raises(ValueError, match="relay_budget has 1 entries along 'draw', but gain_sd has 3"):
        load_problem(tmp_path / "p.nc")


def test_datasets_copied_without_their_scales(tmp_path):
    with h5py.File(saved(tmp_path, labelled(VALUES))) as file, h5py.File(tmp_path / "p.h5", "w") as copy:
        for name in VALUES:
            file.copy(name, copy)
    assert_holds(load_problem(tmp_path / "p.h5"), VALUES)


def test_classic_netcdf_that_cannot_be_read(tmp_path):
    path = saved(tmp_path, labelled(VALUES), "scipy")
    whole = path.read_bytes()
    for content, cause in [(whole[:60], "truncated"), (whole[:-9], "truncated"), (b"CDF\x05", "nccopy")]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=cause):
            load_problem(path)


@pytest.mark.parametrize(
    "weights",
    [
        pd.Series({"far": 3, "near": 1, "mid": 2}),
        pd.Series([1, 2, 3]),
        xr.DataArray(
            [[3] * 3, [1] * 3, [2] * 3], {"source": ["far", "near", "mid"]}, DIMS[1::-1]
        ).to_pandas(),
        [xr.DataArray([3, 1, 2], {"source": ["far", "near", "mid"]})] * 3,
        xr.Variable(("source", "draw"), [[1] * 3, [2] * 3, [3] * 3]),
    ],
)
def test_whatever_a_problem_aligns_is_aligned_when_given(tmp_path, weights):
    path = saved(tmp_path, labelled(VALUES).assign_coords(source=["near", "mid", "far"]))
    assert_holds(load_problem(path, weights=weights), VALUES | {"weights": [[1, 2, 3]] * 3})


def test_named_noise_may_run_along_the_batch_of_a_file_without_names(tmp_path):
    values, noise = arrays(), np.arange(1.0, 6)
    for given in xr.DataArray(noise, dims="draw"), pd.Series(noise, list("abcde")):
        problem = load_problem(write(tmp_path, "npz", values), noise_power=given)
        np.testing.assert_array_equal(problem.gain_rd, values["gain_rd"] / noise[:, None])
