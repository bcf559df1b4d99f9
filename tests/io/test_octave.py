"""Files that Octave 7.3 wrote, and HDF5 files as MATLAB's h5write lays them out."""

import re
from pathlib import Path

import numpy as np
import pytest

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, write

OCTAVE = Path(__file__).parent / "octave"
KINDS = [OCTAVE / f"kinds_{kind}.mat" for kind in ("hdf5", "v6", "v7")]
BUDGETS = {"source_budget": 1, "relay_budget": 1}
SQUARE = {"gain_sd": [[1, 2], [3, 4]], "gain_sr": [[10, 20], [30, 40]], "gain_rd": [5, 6]} | BUDGETS
PLAIN = np.array([[1, 2, 3], [4, 5, 6]])
BATCH_SD = np.arange(1, 25).reshape(4, 3, 2).transpose(0, 2, 1)
BATCH = {"gain_sd": BATCH_SD, "gain_sr": 10 * BATCH_SD, "gain_rd": np.arange(1, 13).reshape(4, 3)}
BATCH |= {"source_budget": [[1, 2]] * 4, "relay_budget": [1, 2, 3, 4]}
LINKS = ["gain_sd", "gain_sr", "gain_rd"]

each_kind = pytest.mark.parametrize("path", KINDS, ids=lambda path: path.stem)


@pytest.mark.parametrize("name", ["octave_hdf5.mat", "octave_unused_sparse.mat"])
def test_a_square_is_read_as_octave_shows_it(name):
    with pytest.raises(ValueError, match="ambiguous; state it with --axes: KN"):
        load_problem(OCTAVE / name)
    assert_holds(load_problem(OCTAVE / name, axes="KN"), SQUARE)


@each_kind
def test_nested_structs_beside_what_cannot_be_read(path):
    assert_holds(load_problem(path), BATCH, rtol=0)


@each_kind
@pytest.mark.parametrize(
    ("name", "expected"),
    [("as_single", PLAIN), ("as_int16", PLAIN), ("as_bool", PLAIN > 2), ("as_sparse", PLAIN * (PLAIN % 2))],
)
def test_each_type_of_number(path, name, expected):
    names = {"gain_sd": name, "gain_sr": "plain", "gain_rd": "range"}
    problem = load_problem(path, names=names | {"source_budget": "byte", "relay_budget": "yes"})
    values = {"gain_sd": expected, "gain_sr": PLAIN, "gain_rd": [0.1, 0.2, 0.3]}
    assert_holds(problem, values | {"source_budget": 7, "relay_budget": 1}, rtol=0)


@each_kind
def test_complex_coefficients(path):
    names = {"h_sd": "as_complex", "h_sr": "plain", "h_rd": "range"}
    problem = load_problem(path, names=names, noise_power=1, **BUDGETS)
    assert_holds(problem, {"gain_sd": 5 * PLAIN**2, "gain_sr": PLAIN**2, "gain_rd": [0.01, 0.04, 0.09]})


@pytest.mark.parametrize(
    ("path", "name", "cause"),
    [
        (KINDS[0], "single_complex", "Octave saved wrongly"),
        (KINDS[0], "handle", "function handle"),
        (KINDS[0], "runs", "struct array"),
        (KINDS[0], "cells", "cell array"),
        (KINDS[0], "note", "text"),
        (KINDS[0], "weights", "empty"),
        (KINDS[1], "sparse_bool", r"save full\(sparse_bool\)"),
        (KINDS[2], "sparse_bool", r"save full\(sparse_bool\)"),
    ],
)
def test_a_used_variable_that_cannot_be_read_is_named(path, name, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        load_problem(path, names={"source_budget": name})


def test_naming_the_value_datasets_never_transposes():
    names = {link: f"batch/value/{link}/value" for link in LINKS}
    for axes in (None, "KNB", "BNK"):
        assert_holds(load_problem(KINDS[0], names=names, axes=axes), BATCH)
    with pytest.raises(ValueError, match="as Octave or as HDF5 shows.*without '.value'"):
        load_problem(OCTAVE / "octave_hdf5.mat", names={link: f"{link}.value" for link in LINKS}, axes="KN")


def like_h5write(folder, values):
    return write(folder, "h5", {name: np.atleast_2d(value).T for name, value in values.items()})


@pytest.mark.parametrize("sizes", [(2, 2), (2, 7)])
def test_the_advice_for_an_h5write_file_gives_the_right_reading(tmp_path, sizes):
    values = arrays((), *sizes)
    path = like_h5write(tmp_path, values)
    with pytest.raises(ValueError, match="reverse of MATLAB's order") as refusal:
        load_problem(path)
    assert_holds(load_problem(path, axes=re.search(r"--axes: (\w+)", str(refusal.value))[1]), values)


def test_an_h5write_batch_that_also_fits_unreversed_gets_a_warning(tmp_path):
    values = arrays() | BUDGETS | {"weights": 1}
    path = like_h5write(tmp_path, values)
    with pytest.warns(UserWarning, match=r"h5write.*--axes: NKB \(K = 2, N = 7, batch of 5\)"):
        load_problem(path)
    assert_holds(load_problem(path, axes="NKB"), values)
