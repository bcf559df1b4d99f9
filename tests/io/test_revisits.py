"""What reading a file in many spans holds in memory, repeats, and notices."""

import concurrent.futures
import hashlib
import os
import pickle
import shutil
import tracemalloc
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest

from marc_jax.io import load_problem, mat5, revisits
from marc_jax.io.channel_file import ChannelFile, file_digest, release_cache
from tests.io.files import arrays, labelled, write

MIB_IN_GIB = 2**-10


@pytest.fixture(autouse=True)
def no_cache():
    release_cache()
    yield
    release_cache()


def large_file(folder, kind):
    """About 9 MiB in 2,000 realisations."""
    values = arrays((2, 1000) if kind in ("h5", "npz") else (2000,), sources=4, subcarriers=64)
    if kind == "v7.3":
        return write(folder, kind, {name: np.moveaxis(x, 0, -1) for name, x in values.items()})
    if kind == "classic":
        labelled(values).to_netcdf(folder / "p.nc", engine="scipy")
        return folder / "p.nc"
    if kind == "reversed labels":
        data = labelled(values).assign_coords(draw=np.arange(2000))
        data.drop_vars("gain_sr").to_netcdf(folder / "p.nc", engine="h5netcdf")
        data.gain_sr[::-1].to_netcdf(folder / "p.nc", "a", group="relay", engine="h5netcdf")
        return folder / "p.nc"
    return write(folder, kind, values)


@pytest.mark.costly
@pytest.mark.parametrize("kind", ["h5", "v7.3", "npz", "classic", "reversed labels"])
def test_a_span_takes_the_memory_of_a_span(tmp_path, kind):
    path = large_file(tmp_path, kind)
    with pytest.raises(ValueError, match="above the limit"):
        load_problem(path, max_gib=MIB_IN_GIB)
    ChannelFile(path).read(0, 1, "float32")  # Imports, and checks the zip file's sums.
    tracemalloc.start()
    try:
        channels = ChannelFile(path, max_gib=MIB_IN_GIB)
        channels.read(990, 1010, "float32")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 2**19 and len(pickle.dumps(channels)) < 8000
    with pytest.raises(ValueError, match="1,000 realisations take .* above the limit.*Read fewer"):
        channels.read(0, 1000, "float32")


def test_what_must_be_unpacked_whole_is_limited(tmp_path):
    values, limit = arrays((500,)), {"max_gib": 50_000 / 2**30}
    np.savez_compressed(tmp_path / "p.npz", **values)
    for path in (tmp_path / "p.npz", write(tmp_path, "v5", values)):
        with pytest.raises(ValueError, match="cannot be read in pieces.*above the limit.*Save it as HDF5"):
            ChannelFile(path, **limit)
    with h5py.File(tmp_path / "p.h5", "w") as file:
        for name, x in values.items():
            file.create_dataset(name, data=x, chunks=x.shape, compression="gzip")
    with pytest.raises(ValueError, match="gain_sd is compressed in HDF5 chunks.*above the limit"):
        ChannelFile(tmp_path / "p.h5", **limit)


def test_a_matlab_struct_is_unpacked_once_for_all_points_and_spans(tmp_path, monkeypatch):
    values, calls = arrays(), []
    for name in ("mat5_entries", "_read"):
        real = getattr(mat5, name)
        monkeypatch.setattr(mat5, name, lambda *x, name=name, real=real: calls.append(name) or real(*x))
    path = write(tmp_path, "v7", {"run": values})

    def sweep():
        calls.clear()
        for budget, start in [(1, 0), (1, 2), (2, 0)]:
            span = ChannelFile(path, axes="BKN", relay_budget=budget).read(start, start + 2, "float64")
            np.testing.assert_array_equal(span.gain_sd, values["gain_sd"][start : start + 2])
            span.gain_sd[...] = 0
        return calls.count("mat5_entries"), calls.count("_read")

    assert sweep() == (2, 5) and sweep() == (0, 0)
    release_cache()
    assert sweep() == (2, 5)
    np.savez_compressed(tmp_path / "other.npz", **values)
    ChannelFile(tmp_path / "other.npz").read(0, 1, "float32")
    assert sweep() == (2, 5)


def test_the_cache_stays_within_the_limit_as_other_variables_are_read(tmp_path):
    values = arrays((500,))
    path, limit = write(tmp_path, "v5", {"a": values, "b": values}), 200_000
    for struct in "ab":
        ChannelFile(path, struct=struct, max_gib=limit / 2**30).read(0, 1, "float32")
    (kept,) = revisits._UNPACKED.values()
    assert sum(x.nbytes for x in kept.arrays.values()) <= limit
    assert {f"b.{name}" for name in values} <= kept.arrays.keys()


def test_the_cache_never_stands_for_a_file_that_took_its_place(tmp_path):
    values = arrays()
    path = write(tmp_path, "v5", values)
    ChannelFile(path).read(0, 5, "float64")
    (tmp_path / "new").mkdir()
    other = write(tmp_path / "new", "v5", values | {"gain_rd": 2 * values["gain_rd"]})
    shutil.copystat(path, other)
    other.replace(path)
    np.testing.assert_array_equal(ChannelFile(path).read(0, 5, "float64").gain_rd, 2 * values["gain_rd"])


@pytest.mark.parametrize("kind", ["h5", "v7"])
def test_a_pickled_copy_is_read_by_two_threads_and_leaves_the_file_closed(tmp_path, kind):
    values = arrays((12,))
    path = write(tmp_path, kind, values)
    channels = pickle.loads(pickle.dumps(ChannelFile(path, weights=[1, 2])))
    with concurrent.futures.ThreadPoolExecutor(2) as pool:
        spans = list(pool.map(lambda start: channels.read(start, start + 2, "float64"), range(0, 12, 2)))
    np.testing.assert_array_equal(np.concatenate([span.gain_sr for span in spans]), values["gain_sr"])
    assert str(path) not in [os.path.realpath(link) for link in Path("/proc/self/fd").glob("*")]


def test_warnings_about_values_come_once(tmp_path):
    values = {name.replace("gain", "h"): x for name, x in arrays((12,), subcarriers=16).items()}
    path = write(tmp_path, "h5", values | {"h_sr": -values["h_sr"], "noise_power": 1})
    with h5py.File(path, "a") as file:
        del file["h_sd"]
        file.create_dataset("h_sd", (12, 2, 16), float, chunks=(2, 2, 16))[:4] = 1
        file["h_rd"][0] = -1  # So few may all be negative by chance.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for start in (0, 4, 8):
            ChannelFile(path).read(start, start + 1, "float32")
    first, second = (str(warning.message) for warning in caught)
    assert first.startswith("h_sr is real and negative") and second.startswith("at least 32 entries of h_sd")


@pytest.mark.parametrize("kind", ["h5", "v7"])
def test_a_changed_or_missing_file(tmp_path, kind):
    path = write(tmp_path, kind, arrays())
    channels = ChannelFile(path)
    channels.read(0, 1, "float32")
    os.utime(path, ns=(0, 0))
    with pytest.raises(ValueError, match="has changed since it was opened.*modification time"):
        channels.read(0, 1, "float32")
    write(tmp_path, kind, arrays((50,)))
    with pytest.raises(ValueError, match="has changed since it was opened.*size"):
        channels.read(0, 1, "float32")
    path.unlink()
    with pytest.raises(FileNotFoundError, match="same path on every worker"):
        channels.read(0, 1, "float32")


@pytest.mark.parametrize(
    "change", [lambda path: os.utime(path, ns=(0, 0)), lambda path: os.truncate(path, 9)]
)
def test_a_change_during_a_read(tmp_path, monkeypatch, change):
    path = write(tmp_path, "npz", arrays())
    channels, real = ChannelFile(path), revisits.opened_variables
    monkeypatch.setattr(revisits, "opened_variables", lambda *x: (real(*x), change(path))[0])
    with pytest.raises(ValueError, match="has changed since it was opened"):
        channels.read(0, 1, "float32")


def test_damage_in_an_npz_file_is_noticed_in_any_span(tmp_path):
    values = arrays((500,))
    path = write(tmp_path, "npz", values)
    path.write_bytes(path.read_bytes().replace(values["gain_sr"][400].tobytes(), np.ones((2, 7)).tobytes()))
    with pytest.raises(ValueError, match="damaged at gain_sr"):
        ChannelFile(path).read(0, 1, "float32")


def test_the_digest_covers_every_byte(tmp_path):
    content = np.random.default_rng(0).bytes(1_000_001)
    (tmp_path / "file").write_bytes(content)
    assert file_digest(tmp_path / "file") == hashlib.sha256(content).hexdigest()


@pytest.mark.parametrize("way", ["link", "soft link", "virtual", "raw"])
def test_values_that_the_digest_would_miss_are_refused(tmp_path, way):
    values = arrays()
    path, gain = write(tmp_path, "h5", values), values["gain_rd"]
    other = str(shutil.copy(path, tmp_path / "other.h5"))
    with h5py.File(path, "a") as file:
        file["outside"] = h5py.ExternalLink(other, "/")
        file["inside"] = h5py.SoftLink("/gain_rd")
        if way == "link":
            file["far"] = h5py.ExternalLink(other, "/gain_rd")
        elif way == "soft link":
            file["far"] = h5py.SoftLink("/outside/gain_rd")
        elif way == "virtual":
            layout = h5py.VirtualLayout(gain.shape, float)
            layout[...] = h5py.VirtualSource(other, "gain_rd", gain.shape)
            file.create_virtual_dataset("far", layout)
        else:
            file.create_dataset("far", data=gain, external=str(tmp_path / "raw"))
    with pytest.raises(ValueError, match="far .*(another file|out of the file)"):
        ChannelFile(path, names={"gain_rd": "far"})
    inside = ChannelFile(path, names={"gain_rd": "inside"})
    np.testing.assert_array_equal(inside.read(0, 5, "float64").gain_rd, gain)


def test_attributes_and_octaves_values_in_another_file_are_refused(tmp_path):
    original = Path(__file__).parent / "octave" / "octave_hdf5.mat"
    path, other = (str(shutil.copy(original, tmp_path / name)) for name in ("p.mat", "other.mat"))
    with h5py.File(other, "a") as file:
        file.create_group("settings").attrs["power"] = 2.0
    with h5py.File(path, "a") as file:
        file["outside"], file["far"] = h5py.ExternalLink(other, "/"), h5py.SoftLink("/outside/settings")
    with pytest.raises(ValueError, match="far.power is reached through a link to another file"):
        ChannelFile(path, axes="KN", names={"relay_budget": "far.power"})
    with h5py.File(path, "a") as file:
        del file["gain_rd/value"]
        file["gain_rd/value"] = h5py.ExternalLink(other, "/gain_rd/value")
    with pytest.raises(ValueError, match="gain_rd is reached through a link to another file"):
        ChannelFile(path, axes="KN")
