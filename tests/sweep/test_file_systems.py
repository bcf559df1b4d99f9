"""Locks, permissions and failing disks are not damage, and cost no finished work."""

import errno
import os
import shutil
from pathlib import Path

import h5py
import pytest

from marc_jax.sweep import open_sweep, plot_sweep
from tests.failing_flock import run_without_flock
from tests.sweep.helpers import TOML, assert_same, contents, run

WHOLE_LIFE = """
import errno, os, shutil
from marc_jax.cli import app
from marc_jax.sweep import open_sweep, run_sweep
app("sweep sweep.toml --out out --chunk 20 --no-plots".split(), standalone_mode=False)
os.remove("out/chunks/0-0-20.npz")
os.environ["FLOCK_ERRNO"] = str(errno.EOPNOTSUPP)
resumed = run_sweep("sweep.toml", "out", chunk=20, plots=False).load()
app("plot out --distributions".split(), standalone_mode=False)
shutil.rmtree("out/chunks")
os.environ["FLOCK_ERRNO"] = str(errno.ENOSYS)
assert run_sweep("sweep.toml", "out", plots=False).identical(resumed) and not os.path.exists("out/chunks")
assert open_sweep("out").identical(resumed)
"""


@pytest.mark.costly
@pytest.mark.parametrize("setting", [pytest.param(None, marks=pytest.mark.slow), "TRUE"])
def test_a_sweep_runs_resumes_and_plots_where_flock_fails(tmp_path, expected, setting):
    (tmp_path / "sweep.toml").write_text(TOML)
    process = run_without_flock(tmp_path, WHOLE_LIFE, hdf5_locking=setting)
    assert process.stderr.count("cannot be locked") == 3 and "damaged" not in process.stderr
    assert (tmp_path / "out" / "distribution.png").exists()
    assert_same(open_sweep(tmp_path / "out"), expected)


@pytest.mark.parametrize("number", [errno.EIO, pytest.param(errno.ESTALE, marks=pytest.mark.costly)])
def test_a_chunk_that_cannot_be_read_just_now_is_kept(tmp_path, monkeypatch, number):
    run(tmp_path)
    before, open_path = contents(tmp_path), Path.open

    def fail_on_chunks(path, *arguments, **options):
        if path.suffix == ".npz":
            raise OSError(number, os.strerror(number), str(path))
        return open_path(path, *arguments, **options)

    with monkeypatch.context() as patch, pytest.raises(OSError, match=os.strerror(number)):
        patch.setattr(Path, "open", fail_on_chunks)
        run(tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize("number", [errno.EACCES, pytest.param(errno.EIO, marks=pytest.mark.costly)])
def test_results_that_cannot_be_read_just_now_are_not_solved_again(tmp_path, monkeypatch, solved, number):
    run(tmp_path)
    shutil.rmtree(tmp_path / "chunks")
    before = contents(tmp_path)
    solved.clear()

    def fail(*_, **__):
        raise OSError(number, f"Unable to open file (errno = {number}, error message = 'any')")

    monkeypatch.setattr(h5py, "File", fail)
    for action in (run, open_sweep, plot_sweep):
        with pytest.raises(OSError, match=f"{os.strerror(number)}.*results.nc"):
            action(tmp_path)
    assert contents(tmp_path) == before and not solved


@pytest.mark.costly
def test_an_emptied_chunks_folder_does_not_undo_a_finished_sweep(tmp_path, expected, solved):
    run(tmp_path)
    for path in (tmp_path / "chunks").iterdir():
        path.unlink()
    solved.clear()
    assert_same(run(tmp_path), expected)
    assert not solved
