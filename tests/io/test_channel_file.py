"""Spans of a file hold the numbers that were written, and those that `load_problem` gives."""

import math
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import xarray as xr

from marc_jax.io import load_problem
from marc_jax.io.channel_file import ChannelFile
from marc_jax.io.spans import boxes
from tests.io.files import arrays, assert_holds, labelled, limits, write

LINKS = ("sd", "sr", "rd")


def assert_reads(path, expected=None, rtol=0, **options):
    """`expected` has `Problem`'s arrays, each with all its axes."""
    whole, channels = load_problem(path, **options), ChannelFile(path, **options)
    count, axes = math.prod(whole.batch_shape), len(whole.batch_shape)
    sizes = (channels.realisations, channels.sources, channels.subcarriers, channels.relays)
    assert sizes == (count, whole.sources, whole.subcarriers, whole.relays)
    assert channels.block_size == whole.block_size
    rng = np.random.default_rng(count)
    spans = [(0, count), *(sorted(rng.choice(count + 1, 2, replace=False).tolist()) for _ in range(2))]
    for (start, stop), dtype, padding in zip(
        spans, ["float64", "float32", "float64"], [0, 2, 1], strict=True
    ):
        picked = [*range(start, stop), *[stop - 1] * padding]

        def rows(array, picked=picked, dtype=dtype):
            return array.reshape(count, *array.shape[axes:])[picked].astype(dtype)

        span = channels.read(start, stop, dtype, padded_to=len(picked) if padding else None)
        jax.tree.map(lambda x, y: np.testing.assert_array_equal(x, rows(y), strict=True), span, whole)
        if expected is not None:
            by_hand = {name: rows(np.asarray(array)) for name, array in expected.items()}
            assert_holds(span, by_hand, rtol and max(rtol, 2 * np.finfo(dtype).eps))


def batch_last(values, axes=1):
    return {name: np.moveaxis(x, range(axes), range(-axes, 0)) for name, x in values.items()}


@pytest.mark.parametrize("shape", [(), (7,), (3, 4), (2, 1, 3), (2, 3, 2, 2)])
def test_boxes_are_few_and_hold_just_the_span(shape):
    numbers = np.arange(math.prod(shape)).reshape(shape)
    for stop in range(1, numbers.size + 1):
        for start in range(stop):
            parts = [np.ravel(numbers[box]) for box in boxes(start, stop, shape)]
            assert np.concatenate(parts).tolist() == list(range(start, stop))
            assert len(parts) <= max(2 * len(shape) - 1, 1)


@pytest.mark.parametrize("kind", ["npz", "h5", "v5", "v7", "v7.3"])
@pytest.mark.parametrize(
    ("batch", "relays"),
    [pytest.param(*x, marks=pytest.mark.costly) for x in [((), None), ((11,), 3)]] + [((4, 5), None)],
)
def test_each_format_with_the_batch_first_or_last(tmp_path, kind, batch, relays):
    values = arrays(batch, relays=relays) | limits(batch)
    order, letters = "RKN" if relays else "KN", "B" * len(batch)
    if kind in ("npz", "h5", "v5"):
        assert_reads(write(tmp_path, kind, values), values, axes=letters + order)
    if kind != "v5" and (batch or kind.startswith("v")):
        assert_reads(write(tmp_path, kind, batch_last(values, len(batch))), values, axes=order + letters)


@pytest.mark.parametrize("save", [np.savez, np.savez_compressed])
def test_npz_in_fortran_order_and_the_other_byte_order(tmp_path, save):
    values = arrays((3, 4))
    save(tmp_path / "p.npz", **{name: np.asfortranarray(x, ">f8") for name, x in values.items()})
    assert_reads(tmp_path / "p.npz", values)


@pytest.mark.parametrize("storage", [{}, {"compression": "gzip", "shuffle": True}])
def test_chunks_that_the_spans_cut(tmp_path, storage):
    values = {name: x.astype(np.float32) for name, x in arrays((23,)).items()}
    with h5py.File(tmp_path / "p.h5", "w") as file:
        for name, x in values.items():
            file.create_dataset(name, data=x, chunks=(5, 2, 3)[: x.ndim], **storage)
    assert_reads(tmp_path / "p.h5", values)


@pytest.mark.parametrize("kind", ["npz", "h5"])
def test_values_that_realisations_share_in_part(tmp_path, kind):
    values = arrays((3, 4))
    shared = {
        "source_budget": [[[1, 2]], [[3, 4]], [[5, 6]]],
        "relay_budget": [1, 2, 3, 4],
        "weights": [1, 2],
    }
    expected = values | {name: np.broadcast_to(x, values[name].shape) for name, x in shared.items()}
    assert_reads(write(tmp_path, kind, values | shared), expected)
    assert_reads(write(tmp_path, kind, values), expected, **shared)


@pytest.mark.parametrize("kind", ["npz", pytest.param("v7.3", marks=pytest.mark.costly)])
@pytest.mark.parametrize("noise_shape", [(), (7,), (9, 1), (9, 7)])
def test_coefficients_and_noise_in_dbm(tmp_path, kind, noise_shape):
    values, rng = arrays((9,), relays=3), np.random.default_rng(1)
    noise = rng.uniform(-100, -90, noise_shape)
    watts = np.broadcast_to(10 ** (noise / 10) / 1000, (9, 7))
    stored = {name: 30 + 10 * np.log10(values[name]) for name in ("source_budget", "relay_budget")}
    for link in LINKS:
        gain = values[f"gain_{link}"]
        power = gain * watts.reshape(9, *[1] * (gain.ndim - 2), 7)
        stored[f"h_{link}"] = np.sqrt(power) * np.exp(1j * rng.uniform(0, 6, gain.shape))
    path = write(tmp_path, kind, stored | {"noise_power": noise, "weights": values["weights"]})
    assert_reads(path, values, 1e-13, axes="BRKN", budgets_in_dbm=True, noise_in_dbm=True)


def test_decibels_are_converted_before_the_cast_and_dead_bins_stay_dead(tmp_path):
    values, noise = arrays((9,)), np.full((9, 7), 1e-60)
    stored = values | {f"gain_{x}": 10 * np.log10(values[f"gain_{x}"]) - 600 for x in LINKS}
    stored["gain_sd"][4, 1, 2] = noise[6, 3] = np.nan
    values["gain_sd"][4, 1, 2] = 0
    for link in LINKS:
        values[f"gain_{link}"][6, ..., 3] = 0
    path = write(tmp_path, "h5", stored | {"n0": noise})
    assert_reads(path, values, 1e-12, gains_in_db=True, nan_as_dead=True, names={"noise_power": "n0"})


@pytest.mark.costly
@pytest.mark.parametrize("engine", ["h5netcdf", "scipy"])
def test_named_axes_with_packed_and_missing_values(tmp_path, engine):
    values = {name: 1 + np.round(x * 64) / 64 for name, x in (arrays((9,), relays=3) | limits((9,))).items()}
    data = labelled(values).copy(deep=True).transpose("tone", "draw", "relay", "source")
    data["gain_sr"] = data.gain_sr.transpose("relay", "source", "tone", "draw")
    data.gain_rd[2, 8, 1], values["gain_rd"][8, 1, 2] = np.nan, 0
    packed = {"dtype": "int16", "scale_factor": 1 / 64, "add_offset": 3.0, "_FillValue": -1000}
    data.to_netcdf(tmp_path / "p.nc", engine=engine, encoding=dict.fromkeys(data, packed))
    assert_reads(tmp_path / "p.nc", values, nan_as_dead=True)


@pytest.mark.costly
def test_classic_netcdf_with_a_record_for_each_realisation(tmp_path):
    values = arrays((9,))
    labelled(values).to_netcdf(tmp_path / "p.nc", engine="scipy", unlimited_dims=["draw"])
    assert_reads(tmp_path / "p.nc", values)


def shuffled_groups(folder, values):
    """The links in a group each, with the labels along every axis in an order of their own."""
    rng, dims = np.random.default_rng(2), ("site", "draw", "source", "tone")
    coordinates = {dim: 10 * np.arange(n) for dim, n in zip(dims, values["gain_sd"].shape, strict=True)}
    own_dims = {"gain_rd": (*dims[:2], "tone"), "relay_budget": dims[:2]}
    given = {}
    for name, x in values.items():
        along = own_dims.get(name, dims[: x.ndim])
        array = xr.DataArray(x, {dim: coordinates[dim] for dim in along}, along, name)
        if name != "gain_sd":
            array = array.isel({dim: rng.permutation(n) for dim, n in array.sizes.items()}).transpose()
        if name.startswith("gain"):
            array.to_netcdf(folder / "p.nc", "w" if name == "gain_sd" else "a", group=name, engine="h5netcdf")
        else:
            given[name] = array
    return folder / "p.nc", given


def test_entries_are_matched_by_label_also_along_the_batch(tmp_path):
    values = arrays((3, 6))
    path, given = shuffled_groups(tmp_path, values)
    assert_reads(path, values, **given)

    with h5py.File(path, "a") as file:
        file["gain_rd/gain_rd"][5, 4, 2] = -1
    with pytest.raises(ValueError, match=r"gain_rd\[5, 4, 2\] is negative"):
        ChannelFile(path, **given).read(0, 18, "float64")


@pytest.mark.costly
@pytest.mark.parametrize("kind", ["hdf5", "v7"])
def test_octaves_files(kind):
    path = Path(__file__).parent / "octave" / f"kinds_{kind}.mat"
    assert_reads(path)
    names = {"gain_sd": "as_sparse", "gain_sr": "as_int16", "gain_rd": "range", "source_budget": "byte"}
    assert_reads(path, names=names, relay_budget=1)


def test_what_was_found_is_told(tmp_path, monkeypatch):
    values = arrays()
    stored = {"run": {"GainSD": values.pop("gain_sd"), "block_size": 2.0} | values}
    path = write(tmp_path, "h5", stored)
    monkeypatch.chdir(tmp_path)
    channels = ChannelFile(path.name, weights=2)
    assert channels.path == path and channels.block_size == 2
    others = ["gain_sr", "gain_rd", "source_budget", "relay_budget", "block_size"]
    assert channels.variables == {"gain_sd": "run.GainSD"} | {name: f"run.{name}" for name in others}
    assert_reads(path, names=channels.variables)
    assert ChannelFile(path, block_size=3).read(0, 1, "float32").block_size == 3
    assert "block_size" not in ChannelFile(path, ignore_limits=True).variables


@pytest.mark.parametrize(
    "options",
    [
        {"axes": "KNB"},
        {"names": {"gain_sd": "absent"}},
        {"struct": "absent"},
        {"source_budget": [1, 2, 3]},
        {"relay_budget": -1},
        {"names": {"total_budget": "gain_rd"}},
        {"noise_in_dbm": True},
        {"block_size": 0},
        {"max_gib": 0},
    ],
)
def test_opening_refuses_what_load_problem_does(tmp_path, options):
    path = write(tmp_path, "h5", arrays())
    with pytest.raises(ValueError) as whole:
        load_problem(path, **options)
    with pytest.raises(ValueError) as in_spans:
        ChannelFile(path, **options)
    assert str(in_spans.value) == str(whole.value)


@pytest.mark.parametrize(
    ("kind", "name", "index", "value", "message"),
    [
        ("h5", "gain_sr", (2, 1, 1, 5), np.nan, r"gain_sr\[1, 5, 2, 1\] is NaN \(1 of 28 entries read with"),
        ("v7.3", "gain_rd", (2, 1, 5), -2, r"gain_rd\[5, 2, 1\], in MATLAB gain_rd\(6,3,2\), is negative"),
        ("v7", "min_rate", (2, 1, 0), np.inf, r"min_rate\[0, 2, 1\], .* is infinite.*--ignore-limits"),
        ("npz", "gain_sd", (2, 1, 1, 5), 1e308, r"gain_sd\[2, 1, 1, 5\] is infinite"),
        ("npz", "gain_sd", (2, 1, 1, 5), 1e50, "realisations 7 to 9, gain_sd holds 2e.50, too extreme for"),
        ("npz", "relay_budget", (2, 1), 1e-50, "relay_budget holds 1e-50, too extreme for float32"),
    ],
)
def test_a_bad_value_stops_only_its_span_and_has_the_files_index(tmp_path, kind, name, index, value, message):
    values = arrays((3, 4)) | limits((3, 4))
    values[name][index] = value
    channels = ChannelFile(write(tmp_path, kind, batch_last(values, 2)), axes="KNB", noise_power=0.5)
    assert channels.read(0, 9, "float32").batch_shape == (9,)
    with pytest.raises(ValueError, match=rf"problem\.\w+: .*{message}"):
        channels.read(7, 10, "float32")


@pytest.mark.parametrize(
    ("span", "dtype", "padded_to", "message"),
    [
        ((-1, 2), "float32", None, "start must be"),
        ((2, 2), "float32", None, "stop must be"),
        ((2, 6), "float32", None, "stop is 6, above the limit of 5"),
        ((0, 3), "float32", 2, "padded_to must be"),
        ((0, 3), "int32", None, "dtype must be"),
    ],
)
def test_spans_that_do_not_exist(tmp_path, span, dtype, padded_to, message):
    with pytest.raises(ValueError, match=message):
        ChannelFile(write(tmp_path, "npz", arrays())).read(*span, dtype, padded_to=padded_to)
