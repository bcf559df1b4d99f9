import errno
import os

import h5py
import pytest

from marc_jax.io import hdf5_file
from marc_jax.io.hdf5_file import open_hdf5, system_error
from tests.failing_flock import run_without_flock

# The module is run by its path, which spares the child from importing JAX.
WRITE_AND_READ = """
import errno, os, runpy, sys
import h5netcdf, h5py
open_hdf5 = runpy.run_path(sys.argv[1])["open_hdf5"]
for number in (errno.ENOSYS, errno.EOPNOTSUPP, 524, errno.ENOLCK):
    os.environ["FLOCK_ERRNO"] = str(number)
    before = dict(os.environ)
    with open_hdf5("a.nc", "w", h5netcdf.File) as file:
        file.attrs["number"] = number
    with open_hdf5("a.nc", "r+") as file:
        file["x"] = [1, 2]
    with open_hdf5("a.nc") as file, open_hdf5("a.nc") as again:
        assert file.attrs["number"] == number and list(again["x"]) == [1, 2]
    assert dict(os.environ) == before
try:
    h5py.File("a.nc")
except OSError as error:
    print(error.errno)
"""


@pytest.fixture
def path(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = [1, 2]
    return tmp_path / "a.h5"


@pytest.mark.parametrize("setting", [None, pytest.param("TRUE", marks=pytest.mark.costly)])
def test_files_are_written_and_read_where_flock_fails(tmp_path, setting):
    process = run_without_flock(tmp_path, WRITE_AND_READ, hdf5_file.__file__, hdf5_locking=setting)
    assert int(process.stdout) == errno.ENOLCK


@pytest.mark.parametrize("mode", ["r", "r+"])
@pytest.mark.parametrize("locking", [None, False, True, "best-effort"])
def test_a_file_that_the_caller_holds_open_is_read_and_stays_open(path, mode, locking):
    with h5py.File(path, mode, locking=locking) as held:
        with open_hdf5(path) as file:
            assert list(file["x"]) == [1, 2]
        assert list(held["x"]) == [1, 2]


@pytest.mark.skipif("HDF5_USE_FILE_LOCKING" in os.environ, reason="HDF5 may have been told to ignore locks")
def test_a_writers_lock_is_respected_and_is_not_damage(path):
    fcntl = pytest.importorskip("fcntl")
    with path.open("rb+") as writer:
        fcntl.flock(writer, fcntl.LOCK_EX)
        with pytest.raises(BlockingIOError) as caught, open_hdf5(path):
            pass
    assert "another program has the file open" in system_error(caught.value, path).strerror


def test_damage_is_told_from_the_systems_errors(path):
    path.write_bytes(path.read_bytes()[:200])
    with pytest.raises(OSError, match="truncated") as caught, open_hdf5(path):
        pass
    assert system_error(caught.value, path) is None
    assert system_error(OSError(errno.EINVAL, "a seek before the start"), path) is None
    failed_read = KeyError("file read failed: errno = 5, error message = 'Input/output error'")
    assert system_error(failed_read, path).errno == errno.EIO
    path.unlink()
    with pytest.raises(FileNotFoundError) as caught, open_hdf5(path):
        pass
    assert (caught.value.filename, caught.value.strerror) == (str(path), os.strerror(errno.ENOENT))
