import os
from pathlib import Path

import h5py
import numpy as np
import pytest
import scipy.sparse

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, write
from tests.support import REFERENCE_SETS, reference

KINDS = ["npz", "h5", "v5", "v7", "v7.3"]
LINKS = ["gain_sd", "gain_sr", "gain_rd"]


def coefficients(values, noise):
    rng = np.random.default_rng(1)
    noise = np.broadcast_to(noise, values["gain_rd"].shape)
    result = {name: value for name, value in values.items() if name not in LINKS}
    for name, scale in zip(LINKS, [noise[..., None, :], noise[..., None, :], noise], strict=True):
        phase = np.exp(2j * np.pi * rng.random(values[name].shape))
        result[name.replace("gain", "h")] = np.sqrt(values[name] * scale) * phase
    return result


@pytest.mark.parametrize("kind", KINDS)
def test_gains_keep_their_values_and_precision(tmp_path, kind, dtype):
    values = {name: value.astype(dtype) for name, value in arrays().items()}
    problem = load_problem(write(tmp_path, kind, values | {"other": np.arange(3)}))
    assert_holds(problem, values, rtol=0)
    assert problem.gain_sd.dtype == dtype


@pytest.mark.parametrize("name", REFERENCE_SETS)
def test_reference_sets_load_with_their_extra_variables(name):
    assert_holds(load_problem(Path(__file__).parents[1] / "data" / f"{name}.npz"), reference(name)[1], rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(), (7,), (5, 1), (5, 7)])
def test_coefficients_with_each_shape_of_noise(tmp_path, kind, shape):
    noise = np.random.default_rng(2).uniform(1e-13, 2e-13, shape)
    path = write(tmp_path, kind, coefficients(arrays(), noise) | {"noise_power": noise})
    assert_holds(load_problem(path), arrays())


def test_compound_complex_parts_are_found_by_name(tmp_path):
    h = np.rec.fromarrays([np.full((2, 3), 4, ">i2"), np.full((2, 3), 3, ">i2")], names="imag,real")
    values = {"h_sd": h, "h_sr": h, "h_rd": h[0], "noise_power": 5, "source_budget": 1, "relay_budget": 1}
    np.testing.assert_allclose(load_problem(write(tmp_path, "h5", values)).gain_sr, np.full((2, 3), 5))


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
def test_matlab_habits_together(tmp_path, kind):
    sd = np.array([[200, 3, 4], [5, 6, 255]], np.uint8)
    values = {
        "Channels": {
            "Gain_SD": sd,
            "GAIN_SR": sd[::-1].astype(np.int16),
            "gainRD": np.array([[1], [2], [3]]),
        },
        "params": {"power": {"sourceBudget": np.array([[1.5], [2]]), "Relay_Budget": np.array([[3]])}},
        "weights": np.array([[1, 2]]),
    }
    expected = {"gain_sd": sd, "gain_sr": sd[::-1], "gain_rd": [1, 2, 3], "relay_budget": 3}
    expected |= {"source_budget": [1.5, 2], "weights": [1, 2]}
    assert_holds(load_problem(write(tmp_path, kind, values)), expected)


def test_sparse_gains_and_empty_weights(tmp_path):
    values = arrays(batch=())
    del values["weights"]
    stored = values | {"gain_sd": scipy.sparse.csc_array(values["gain_sd"]), "weights": np.empty((0, 0))}
    assert_holds(load_problem(write(tmp_path, "v7", stored)), values)


def test_hdf5_attributes_and_links(tmp_path):
    values = arrays()
    values["gain_sr"] = values["gain_sd"]
    with h5py.File(tmp_path / "p.h5", "w") as file:
        file["gain_sd"], file["gain_rd"] = values["gain_sd"], values["gain_rd"]
        file["gain_sr"], file["loop"], file["broken"] = file["gain_sd"], file, h5py.SoftLink("/nowhere")
        file.attrs.update({name: values[name] for name in ("source_budget", "relay_budget", "weights")})
        file.attrs["comment"] = "text"
    assert_holds(load_problem(tmp_path / "p.h5"), values)


@pytest.mark.parametrize("kind", ["h5", "v7", "v7.3"])
def test_a_choice_of_structs_must_be_made(tmp_path, kind):
    values = arrays()
    near = {name: values[name] for name in LINKS}
    far = {name: value / 9 for name, value in near.items()}
    path = write(
        tmp_path, kind, {k: v for k, v in values.items() if k not in near} | {"near": near, "far": far}
    )
    with pytest.raises(ValueError, match=r"gain_sd could be \w+.gain_sd or \w+.gain_sd.*--struct"):
        load_problem(path)
    with pytest.raises(ValueError, match="no struct or group 'nearby'"):
        load_problem(path, struct="nearby")
    assert_holds(load_problem(path, struct="far"), values | far)


def test_names_and_values_replace_the_files(tmp_path):
    values = arrays()
    path = write(tmp_path, "npz", values | {"Direct": 2 * values["gain_sd"]})
    problem = load_problem(path, names={"gain_sd": "direct"}, source_budget=[3, 4], weights=2)
    changed = {"gain_sd": 2 * values["gain_sd"], "source_budget": [[3, 4]] * 5, "weights": 2}
    assert_holds(problem, values | changed)


@pytest.mark.parametrize("extra", [{"network": {"weights": np.array([1.0, 5.0])}}, {"weight": np.ones(2)}])
def test_doubtful_weights_are_mentioned_and_not_used(tmp_path, extra):
    values = arrays()
    del values["weights"]
    with pytest.warns(UserWarning, match="--var weights="):
        assert_holds(load_problem(write(tmp_path, "v7", values | extra)), values)


def test_noise_beside_gains_must_be_explained(tmp_path):
    values = arrays()
    assert_holds(load_problem(write(tmp_path, "npz", values | {"noise_power": 1})), values)
    path = write(tmp_path, "npz", values | {"noise_power": 4.0})
    with pytest.raises(ValueError, match="may or may not be divided"):
        load_problem(path)
    assert_holds(load_problem(path, noise_power=1), values)
    divided = {name: values[name] / 4 for name in LINKS}
    assert_holds(load_problem(path, names={"noise_power": "noise_power"}), values | divided)


def test_decibels(tmp_path):
    values = {"gain_sd": [[-10, -np.inf]], "gain_sr": [[0, 20]], "gain_rd": np.array([130, -30], np.int16)}
    path = write(tmp_path, "npz", values | {"source_budget": np.uint8(20), "relay_budget": -10})
    with pytest.raises(ValueError, match=r"gain_sd\[0, 0\] is negative \(-10\).*in dB\?.*--gains-in-db"):
        load_problem(path)
    with pytest.raises(ValueError, match="relay_budget is negative.*--budgets-in-dbm"):
        load_problem(path, gains_in_db=True)
    expected = {"gain_sd": [[0.1, 0]], "gain_sr": [[1, 100]], "gain_rd": [1e13, 1e-3]}
    expected |= {"source_budget": 0.1, "relay_budget": 1e-4}
    assert_holds(load_problem(path, gains_in_db=True, budgets_in_dbm=True), expected)


def test_noise_in_dbm(tmp_path):
    path = write(tmp_path, "v7", coefficients(arrays(), 1e-12) | {"noise_power": -90})
    with pytest.raises(ValueError, match="noise_power.* is negative.*--noise-in-dbm"):
        load_problem(path)
    assert_holds(load_problem(path, noise_in_dbm=True), arrays())


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3"])
def test_nan_guard_bins(tmp_path, kind):
    values = arrays()
    stored = coefficients(values, 1.0) | {"noise_power": np.array([1, 1, 1, 1, 1, np.nan, 1])}
    stored["h_sr"][1:, :, 3] = np.nan
    path = write(tmp_path, kind, stored)
    matlab = "" if kind == "npz" else r", in MATLAB h_sr\(2,1,4\),"
    with pytest.raises(ValueError, match=rf"h_sr\[1, 0, 3\]{matlab} is NaN.*--nan-as-dead"):
        load_problem(path)
    values["gain_sr"][1:, :, 3] = 0
    for name in LINKS:
        values[name][..., 5] = 0
    assert_holds(load_problem(path, nan_as_dead=True), values)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"gain_sr": np.ones((5, 2, 6))}, {}, "gain_sr is 5x2x6 where 5x2x7 is expected"),
        ({"source_budget": np.ones(3)}, {}, "source_budget is 3 where 5x2 or 2 or scalar"),
        ({"gain_sd": np.ones(7)}, {}, "gain_sd is 7; it needs an axis of sources"),
        ({"gain_sd": np.ones((0, 2, 7))}, {}, "gain_sd is empty"),
        ({"gain_sd": np.ones((5, 2, 7), complex)}, {}, "gain_sd is complex.*h_sd"),
        ({"gain_rd": np.full((5, 7), np.inf)}, {}, r"gain_rd\[0, 0\] is infinite"),
        ({"relay_budget": np.nan}, {"nan_as_dead": True}, "relay_budget is NaN"),
        ({"relay_budget": "high"}, {}, "relay_budget must be an array of numbers.*text"),
        ({"Gain_SD": np.ones((5, 2, 7))}, {}, "gain_sd could be gain_sd or Gain_SD"),
        ({"h_sd": 1, "h_sr": 1, "h_rd": 1}, {}, "both gains and coefficients"),
        ({}, {"names": {"gain_ds": "x"}}, "unknown field 'gain_ds'"),
        ({}, {"names": {"gain_sd": "x"}}, "no single variable is named 'x'.*gain_sr"),
        ({}, {"names": {"weights": "weights"}, "weights": 1}, "weights is given both"),
        ({}, {"noise_power": 0}, "noise_power must be positive"),
        ({}, {"noise_in_dbm": True}, "does not apply"),
    ],
)
def test_refusals_name_the_file_and_the_cause(tmp_path, change, options, message):
    with pytest.raises(ValueError, match=f"problem.npz: .*{message}"):
        load_problem(write(tmp_path, "npz", arrays() | change), **options)


def test_unexpected_names_get_a_list(tmp_path):
    cells = np.empty((3, 1), object)
    cells[:, 0] = [np.ones(2), np.ones(3), np.ones(4)]
    runs = np.zeros((1, 4), [("gain_sd", float)])
    path = write(tmp_path, "v7", {"csi": np.ones((4, 9), complex), "packets": cells, "runs": runs})
    holds = r"csi \(4x9 complex128\), packets \(3x1 cell array\), runs \(1x4 struct array of gain_sd\)"
    with pytest.raises(ValueError, match=f"holds {holds}. Needed are gain_sd"):
        load_problem(path)


@pytest.mark.parametrize(
    ("name", "holds"),
    [("nexmon_nan_guards.mat", "csi_data .10x256x4x4"), ("intel5300_cells.mat", "csi .26x1 cell array")],
)
def test_files_that_matlab_wrote(name, holds):
    if "MARC_JAX_MEASURED" not in os.environ:
        pytest.skip("MARC_JAX_MEASURED does not name a folder of measured channels")
    with pytest.raises(ValueError, match=f"holds {holds}.*Needed are"):
        load_problem(Path(os.environ["MARC_JAX_MEASURED"]) / name)


def test_noise_elsewhere_or_under_another_name_is_not_passed_over(tmp_path):
    with pytest.raises(ValueError, match=r"holds params\.noise_power"):
        load_problem(write(tmp_path, "v7", {"ch": arrays(), "params": {"noise_power": 1e-9}}))
    with pytest.warns(UserWarning, match="--var noise_power=noise_dbm"):
        assert_holds(load_problem(write(tmp_path, "npz", arrays() | {"noise_dbm": -90})), arrays())


def test_decibels_stored_as_coefficients_get_a_warning(tmp_path):
    values = coefficients(arrays(), 1.0) | {"noise_power": 1, "h_rd": np.full((5, 7), -60.0)}
    with pytest.warns(UserWarning, match="h_rd is real and negative.*--var gain_rd=h_rd"):
        load_problem(write(tmp_path, "npz", values))


@pytest.mark.parametrize("units", ["dB", np.bytes_("dB")])
def test_stated_decibels_need_their_flag(tmp_path, units):
    path = write(tmp_path, "h5", arrays())
    with h5py.File(path, "r+") as file:
        file["gain_sd"].attrs["units"] = units
    with pytest.raises(ValueError, match="units of gain_sd are dB.*--gains-in-db"):
        load_problem(path)
    assert_holds(
        load_problem(path, gains_in_db=True), arrays() | {n: 10 ** (arrays()[n] / 10) for n in LINKS}
    )
