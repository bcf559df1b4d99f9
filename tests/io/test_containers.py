import os
import zipfile

import h5py
import numpy as np
import pytest

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, write

KINDS = ["npz", "h5", "v5", "v7", "v7.3"]


@pytest.mark.parametrize("kind", KINDS)
def test_empty_and_truncated_files(tmp_path, kind):
    path = write(tmp_path, kind, arrays())
    whole = path.read_bytes()
    for length, cause in [(0, "empty"), (60, "truncated"), (len(whole) // 2, "truncated"), (-9, "truncated")]:
        path.write_bytes(whole[:length])
        with pytest.raises(ValueError, match=f"{path.name}: the file is {cause}"):
            load_problem(path)


@pytest.mark.parametrize("kind", ["npz", "v7"])
def test_a_changed_byte_fails_the_checksum(tmp_path, kind):
    path = write(tmp_path, kind, arrays())
    content = bytearray(path.read_bytes())
    content[500] ^= 1
    path.write_bytes(content)
    with pytest.raises(ValueError, match="damaged"):
        load_problem(path)


@pytest.mark.parametrize("kind", KINDS)
def test_the_content_tells_the_kind(tmp_path, kind):
    assert_holds(load_problem(write(tmp_path, kind, arrays()).rename(tmp_path / "channels.dat")), arrays())


def test_other_kinds_of_file(tmp_path):
    (tmp_path / "text.mat").write_text("# Created by Octave\n")
    with pytest.raises(ValueError, match="not a .npz.*save -v7"):
        load_problem(tmp_path / "text.mat")
    np.save(tmp_path / "one.npy", np.ones(3))
    with pytest.raises(ValueError, match="numpy.savez"):
        load_problem(tmp_path / "one.npy")


def test_nothing_is_unpickled(tmp_path):
    class Trace:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "unpickled"),)

    objects = np.array([Trace()])
    assert_holds(load_problem(write(tmp_path, "npz", arrays() | {"notes": objects})), arrays())
    with pytest.raises(ValueError, match="gain_sd.*never unpickled"):
        load_problem(write(tmp_path, "npz", arrays() | {"gain_sd": objects}))
    assert not (tmp_path / "unpickled").exists()


@pytest.mark.parametrize("kind", KINDS)
def test_the_limit_is_on_the_unpacked_size(tmp_path, kind):
    values = {name: np.ones_like(value) for name, value in arrays((500,)).items()}
    path = write(tmp_path, kind, values)
    with pytest.raises(ValueError, match="above the limit.*--max-gib"):
        load_problem(path, max_gib=100_000 / 2**30)
    assert_holds(load_problem(path, max_gib=200_000 / 2**30), values)


@pytest.mark.parametrize(
    ("shape", "message"),
    [((10**6, 64, 4096), "above the limit of 4 GiB"), ((1, 2, 10**5), "subcarriers .N. is 100,000, above")],
)
def test_limits_are_checked_before_any_value_is_read(tmp_path, shape, message):
    path = write(tmp_path, "npz", {"source_budget": 1, "relay_budget": 1})
    with zipfile.ZipFile(path, "a") as archive:
        for name, size in [("gain_sd", shape), ("gain_sr", shape), ("gain_rd", shape[::2])]:
            with archive.open(f"{name}.npy", "w") as file:
                header = {"descr": "<f8", "fortran_order": False, "shape": size}
                np.lib.format.write_array_header_1_0(file, header)
    with pytest.raises(ValueError, match=message):
        load_problem(path)


def test_hdf5_values_that_are_not_what_they_seem(tmp_path):
    path = write(tmp_path, "h5", arrays())
    with h5py.File(path, "a") as file:
        file.create_dataset("unwritten", (5, 7), float)
        file["packed"] = np.ones((5, 7), np.int16)
        file["packed"].attrs["scale_factor"] = "a hundredth"
        file["elsewhere"] = h5py.ExternalLink("other.h5", "/gain_rd")
        file["letters"] = np.full((7, 5), ord("a"), np.uint16)
        file["letters"].attrs["MATLAB_class"] = np.bytes_("char")
    causes = {"unwritten": "no values", "packed": "scale_factor", "elsewhere": "link", "letters": "text"}
    for name, cause in causes.items():
        with pytest.raises(ValueError, match=f"{name}.*{cause}"):
            load_problem(path, names={"gain_rd": name})
