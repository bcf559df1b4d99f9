"""Only the variables that are used are read, so no other can spoil a file."""

import errno
import zipfile

import h5py
import numpy as np
import pytest

from marc_jax.io import load_problem, load_solution
from marc_jax.io.results import check_result_path
from tests.io.files import arrays, assert_holds, write

UNREGISTERED_FILTER = 300


def spoil_npz(folder, name, values):
    path = write(folder, "npz", values)
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr(f"{name}.npy", b"\x93NUMPY\x01\x00\x04\x00{no}")
    return path


def spoil_v7(folder, name, values):
    """The last variable's checksum is wrong."""
    path = write(folder, "v7", values | {name: np.arange(1.0, 11).reshape(5, 2)})
    content = bytearray(path.read_bytes())
    content[-1] ^= 1
    path.write_bytes(content)
    return path


def spoil_struct_field(folder, name, values):
    """The first field of the struct that holds the problem has data of no known type."""
    marker = np.full((5, 2), 1234.5)
    path = write(folder, "v5", {"run": {name: marker} | values})
    content = bytearray(path.read_bytes())
    content[content.index(marker.tobytes()) - 8] = 2
    path.write_bytes(content)
    return path


def spoil_filter(folder, name, values):
    path = write(folder, "h5", values)
    with h5py.File(path, "a") as file:
        options = {"compression": UNREGISTERED_FILTER, "allow_unknown_filter": True}
        file.create_dataset(name, (1,), float, chunks=(1,), **options).id.write_direct_chunk((0,), b"packed")
    return path


def spoil_link(folder, name, values):
    return write(folder, "h5", values | {name: h5py.SoftLink(f"/{name}")})


def spoil_type(folder, name, values):
    path = write(folder, "h5", values)
    with h5py.File(path, "a") as file:
        space = h5py.h5s.create_simple((2,))
        h5py.h5d.create(file.id, name.encode(), h5py.h5t.UNIX_D32LE, space)
        h5py.h5a.create(file.id, b"made", h5py.h5t.UNIX_D32LE, space)
    return path


SPOILERS = {
    spoil_npz: "damaged",
    spoil_v7: "damaged",
    spoil_struct_field: "damaged",
    spoil_filter: f"filter {UNREGISTERED_FILTER}, which is not installed",
    spoil_link: "link",
    spoil_type: "unknown kind",
}


@pytest.mark.parametrize("spoil", SPOILERS)
def test_a_fault_matters_only_in_a_variable_that_is_used(tmp_path, spoil):
    path = spoil(tmp_path, "notes", arrays())
    assert_holds(load_problem(path), arrays())
    with pytest.raises(ValueError, match="not a marc-jax result file"):
        load_solution(path)
    with pytest.raises(ValueError, match="holds channels"):
        check_result_path(path.rename(tmp_path / "channels.mat"))

    unweighted = {name: value for name, value in arrays().items() if name != "weights"}
    with pytest.raises(ValueError, match=SPOILERS[spoil]) as refusal:
        load_problem(spoil(tmp_path, "weights", unweighted))
    assert "weights" in str(refusal.value)


@pytest.mark.parametrize("kind", ["v5", "v7"])
def test_unused_variables_do_not_count_towards_the_limit(tmp_path, kind):
    large = {"raw": np.zeros(200_000)}
    path = write(tmp_path, kind, large | {"run": large | arrays()})
    assert_holds(load_problem(path, max_gib=20_000 / 2**30), arrays())


def test_a_compressed_struct_is_checked_against_its_checksum(tmp_path):
    path = write(tmp_path, "v7", {"run": arrays()})
    path.write_bytes(path.read_bytes()[:-4] + bytes(4))
    with pytest.raises(ValueError, match="run.gain_sd is: damaged.*data check"):
        load_problem(path)


@pytest.mark.parametrize("kind", ["h5", "v7.3"])
@pytest.mark.parametrize("number", [errno.ENOLCK, errno.EOPNOTSUPP, errno.ENOSYS])
def test_a_file_system_without_locks(tmp_path, monkeypatch, kind, number):
    path, original = write(tmp_path, kind, arrays()), h5py.h5f.open

    def open_without_flock(name, flags, fapl):
        if fapl.get_file_locking()[0]:
            raise OSError(
                number, f"Unable to open file (unable to lock file, errno = {number}, error message"
            )
        return original(name, flags, fapl=fapl)

    monkeypatch.setattr(h5py.h5f, "open", open_without_flock)
    assert_holds(load_problem(path), arrays())
