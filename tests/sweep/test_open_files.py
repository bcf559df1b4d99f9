"""A returned dataset holds no file, and files that the user holds do not lose a sweep."""

import errno
import os
import pickle
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from marc_jax.sweep import SweepConfig, dataset, open_sweep, plot_sweep, run_sweep
from marc_jax.sweep.store import ChunkStore
from tests.sweep.helpers import CONFIG, assert_same, run

FORMAT_1 = Path(__file__).parent / "format_1"
QUIET = {"chunk": 20, "plots": False, "progress": False}


@pytest.fixture
def large(monkeypatch):
    """Every file counts as too large to copy."""
    monkeypatch.setattr(dataset, "_COPIED_BYTES", 0)


@pytest.fixture
def like_windows(monkeypatch):
    """Refuses to replace a file that this process has open."""
    if not Path("/proc/self/fd").exists():
        pytest.skip("needs /proc to list open files")
    replace = Path.replace

    def replace_unless_open(source, target):
        if str(target) in {os.path.realpath(link) for link in Path("/proc/self/fd").iterdir()}:
            raise PermissionError(errno.EACCES, "Access is denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", replace_unless_open)


def test_the_dataset_is_what_xarray_reads_however_it_is_indexed_or_pickled(large):
    with xr.open_dataset(FORMAT_1 / "results.nc", engine="h5netcdf") as plain:
        for where in ({}, {"realisation": [7, 2, 2], "method": [1, 0]}, dict.fromkeys(plain.dims, -1)):
            ours = pickle.loads(pickle.dumps(open_sweep(FORMAT_1))).isel(where).load()
            added = ["feasible", "proven_infeasible", "lower_bound"]
            xr.testing.assert_identical(ours.drop_vars(added), plain.isel(where))
            np.testing.assert_array_equal(ours.feasible, ours.objective.notnull(), strict=True)
            assert not ours.proven_infeasible.any() and ours.lower_bound.isnull().all()
            assert all(ours[name].dtype == plain[name].dtype for name in plain.variables)


def test_a_second_run_replaces_the_file_and_the_first_dataset_still_reads(
    tmp_path, monkeypatch, expected, large, like_windows
):
    monkeypatch.chdir(tmp_path)
    first = run_sweep(CONFIG, "out", **QUIET)
    assert first.sum_rate.mean() > 0
    second = run_sweep(CONFIG | {"title": "New"}, "out", **QUIET)
    monkeypatch.chdir("out")
    assert "New" in second.attrs["config"]
    assert_same(first, expected)


def test_a_dataset_never_gives_another_runs_numbers(tmp_path, monkeypatch, expected):
    out = tmp_path / "out"
    small = run_sweep(CONFIG, out, **QUIET)
    monkeypatch.setattr(dataset, "_COPIED_BYTES", 0)
    large = open_sweep(out)
    shutil.copy(FORMAT_1 / "results.nc", out)
    released = open_sweep(out)
    shutil.rmtree(out)
    with pytest.raises(FileNotFoundError, match="moved or deleted since this dataset was opened"):
        large.load()
    run(out, CONFIG | {"seed": 4})
    for earlier in (large, released):
        with pytest.raises(ValueError, match="was replaced since this dataset was opened"):
            earlier.load()
    assert_same(small, expected)


@pytest.mark.parametrize("in_memory", [1, 2**20])
def test_a_dataset_and_its_copies_outlive_the_folder(tmp_path, monkeypatch, in_memory):
    monkeypatch.setattr(dataset, "_BYTES_IN_MEMORY", in_memory)
    folder, stored = shutil.copytree(FORMAT_1, tmp_path / "old"), open_sweep(FORMAT_1).load()
    opened = open_sweep(folder)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(opened)), stored)
    shutil.rmtree(folder)
    for survivor in (opened.copy(deep=True), opened):
        xr.testing.assert_identical(survivor, stored)


def test_a_dataset_needs_no_room_for_its_copy(tmp_path, monkeypatch):
    stored = open_sweep(FORMAT_1).load()
    monkeypatch.setattr(dataset, "_BYTES_IN_MEMORY", 1)
    monkeypatch.setattr(dataset.tempfile, "tempdir", str(tmp_path / "missing"))
    xr.testing.assert_identical(open_sweep(FORMAT_1), stored)


@pytest.mark.parametrize("name", ["results.nc", pytest.param("summary.csv", marks=pytest.mark.costly)])
def test_a_file_that_the_user_holds_is_left_if_unchanged_and_else_named(
    tmp_path, expected, solved, like_windows, name
):
    run(tmp_path)
    solved.clear()
    path, changed = tmp_path / name, CONFIG | {"outage": 0.5}
    with h5py.File(path, locking=False) if name == "results.nc" else path.open():
        assert_same(run(tmp_path), expected)
        with pytest.raises(PermissionError, match=f"If a program has it open, close it.*{name}"):
            run(tmp_path, changed)
    assert_same(run(tmp_path, changed), expected)
    assert not solved and not list(tmp_path.rglob(".*"))


@pytest.mark.costly
def test_plots_that_a_viewer_holds_can_be_redrawn(tmp_path, monkeypatch, like_windows):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    png, pdf = plot_sweep(folder)
    monkeypatch.setenv("SOURCE_DATE_EPOCH", "0")
    with png.open(), pdf.open():
        assert plot_sweep(folder) == [png, pdf]


def test_changing_a_config_while_it_runs_changes_nothing(tmp_path, monkeypatch, expected):
    config, write = SweepConfig(**CONFIG), ChunkStore.write

    def write_and_change(store, chunk):
        write(store, chunk)
        config.axes["relay_position"] = (0.1, 0.9)

    monkeypatch.setattr(ChunkStore, "write", write_and_change)
    assert_same(run(tmp_path, config), expected)
