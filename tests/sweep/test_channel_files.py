"""Sweeps over a file of channels."""

import dataclasses
import json
import os
import pickle
import tracemalloc

import h5py
import jax
import numpy as np
import pytest
import scipy.io
import xarray as xr

import marc_jax as mj
from marc_jax.io import load_problem
from marc_jax.sweep import SweepConfig, open_sweep, plot_sweep
from marc_jax.sweep.config import config_from_mapping, use_precision
from marc_jax.sweep.style import file_axis_label
from tests.support import as_numpy, user_rates
from tests.sweep.helpers import CONFIG, assert_same, contents, run, summary_rows

GAINS = ["gain_sd", "gain_sr", "gain_rd"]
BUDGETS = {"source_budget": 64, "relay_budget": 32}


@pytest.fixture(scope="module")
def drawn():
    """The first point of `CONFIG`, whose programs other tests compile anyway."""
    with use_precision("float32"):
        scenario = mj.Scenario(relay_position=0.3)
        return as_numpy(scenario.sample(jax.random.key(CONFIG["seed"]), 60, dtype="float32"))


def write_hdf5(path, problem, fields=GAINS, **more):
    with h5py.File(path, "w") as file:
        for name, array in ({name: getattr(problem, name) for name in fields} | more).items():
            file[name] = array
    return path


def config_of(path, **channels):
    return {"methods": ["greedy+equal"], "channels": {"file": path, **BUDGETS, **channels}}


def expected_rates(problem):
    with use_precision("float32"):
        solution = as_numpy(mj.solve(problem, "af", "greedy+equal"))
    return user_rates(problem, "af", solution.owner, solution.source_power, solution.relay_power)


def test_a_file_of_a_scenarios_draws_gives_that_scenarios_sweep(tmp_path, drawn, expected):
    (tmp_path / "Data").mkdir()
    write_hdf5(tmp_path / "Data" / "Cell.h5", drawn, [*GAINS, *BUDGETS])
    config = tmp_path / "sweep.toml"
    config.write_text(
        'seed = 3\nmethods = ["greedy+equal", "random+equal"]\n[channels]\nfile = "Data/Cell.h5"'
    )
    assert_same(run(tmp_path / "out", config), expected.isel(relay_position=0, drop=True))
    assert {row["realisations"] for row in summary_rows(tmp_path / "out")} == {"60"}


def test_the_options_are_load_problems_and_a_short_last_chunk_is_whole(tmp_path, drawn):
    in_db = {f"Link_{name}": 10 * np.log10(np.moveaxis(getattr(drawn, name), 0, -1)) for name in GAINS}
    scipy.io.savemat(tmp_path / "cell.mat", in_db, do_compression=True)
    options = {"axes": "KNB", "gains_in_db": True, "names": {name: f"Link_{name}" for name in GAINS}}
    results = run(tmp_path / "out", config_of(tmp_path / "cell.mat", **options) | {"realisations": 59})
    rates = expected_rates(load_problem(tmp_path / "cell.mat", **options, **BUDGETS))
    np.testing.assert_allclose(results.user_rates[0, 0], rates[:59], rtol=1e-5)


def test_budgets_weights_and_demands_are_axes(tmp_path, drawn):
    axes = {"source_budget": [8, 64], "weights": [[1, 1], [1, 3]], "min_rate": [0, 0.4]}
    results = run(tmp_path / "out", config_of(write_hdf5(tmp_path / "a.h5", drawn)) | {"axes": axes})
    for index in np.ndindex(2, 2, 2):
        values = {name: axes[name][i] for name, i in zip(axes, index, strict=True)}
        problem = load_problem(tmp_path / "a.h5", **BUDGETS | values | {"min_rate": None})
        rates, found = expected_rates(problem), results.isel(dict(zip(axes, index, strict=True)))
        np.testing.assert_allclose(found.objective[0, 0], rates @ values["weights"], rtol=1e-5)
        np.testing.assert_array_equal(found.feasible[0, 0], (rates >= values["min_rate"]).all(-1))


def test_a_files_own_demands_and_weights_show_in_the_summary_without_the_file(tmp_path, drawn, figures):
    demands = np.repeat(np.linspace(0.1, 1.5, 60, dtype=np.float32)[:, None], 2, 1)
    path = write_hdf5(tmp_path / "a.h5", drawn, min_rate=demands, weights=np.float32([1, 3]))
    rates = expected_rates(load_problem(path, ignore_limits=True, **BUDGETS))
    results = run(tmp_path / "out", config_of(path))
    meets = (rates >= demands).all(-1)
    (row,) = summary_rows(tmp_path / "out")
    assert 0 < meets.mean() == pytest.approx(1 - float(row["infeasible_share"])) and not meets.all()
    assert float(row["objective_mean"]) == pytest.approx((rates @ [1, 3])[meets].mean(), rel=1e-5)
    # The stored config is the same sweep.
    assert_same(run(tmp_path / "out", json.loads(results.attrs["config"])), results)
    path.unlink()
    plot_sweep(tmp_path / "out")
    assert {"sum_rate", "objective", "infeasible_share"} <= set(figures)
    assert_same(open_sweep(tmp_path / "out"), results)


def test_a_resumed_sweep_knows_its_file_by_the_contents(tmp_path, drawn, solved):
    path, out = write_hdf5(tmp_path / "a.h5", drawn), tmp_path / "out"
    whole = run(out, config_of(path))
    (out / "chunks" / "0-20-40.npz").unlink()
    path = path.rename(tmp_path / "moved.h5")
    solved.clear()
    assert_same(run(out, config_of(path)), whole)
    assert solved == [(0, 20, 40)]

    before, held = path.stat(), contents(out)
    with h5py.File(path, "r+") as file:
        file["gain_sr"][31, 1, 2] *= 2
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))
    with pytest.raises(ValueError, match=r"channel file .*moved\.h5 has changed"):
        run(out, config_of(path), redo_changed=True)
    assert contents(out) == held and path.stat().st_size == before.st_size


def test_a_folder_is_not_shared_with_other_options_or_with_drawn_channels(tmp_path, drawn):
    path, out = write_hdf5(tmp_path / "a.h5", drawn), tmp_path / "out"
    results = run(out, config_of(path))
    assert_same(run(out, config_of(path, max_gib=1, nan_as_dead=False) | {"realisations": 60}), results)
    for other in config_of(path, relay_budget=1), {"methods": "greedy+equal", "realisations": 60}:
        with pytest.raises(ValueError, match="different config.*channels was"):
            run(out, other)


def test_a_bad_value_is_named_by_its_place_in_the_file(tmp_path, drawn):
    broken = drawn.gain_rd.copy()
    broken[47, 3] = np.nan
    with pytest.raises(ValueError, match=r"gain_rd\[47, 3\] is NaN"):
        run(tmp_path / "out", config_of(write_hdf5(tmp_path / "a.h5", drawn, gain_rd=broken)))
    assert len(list((tmp_path / "out" / "chunks").glob("*.npz"))) == 2


@pytest.mark.parametrize(
    ("change", "channels", "cause"),
    [
        ({"realisations": 61}, {}, "realisations is 61, but .*a.h5 holds 60"),
        ({"realisations": 0}, {}, "realisations must be"),
        ({"scenario": {"sources": 2}}, {}, r"\[channels\] or \[scenario\], not both"),
        ({"axes": {"snr_db": [0, 1]}}, {}, "snr_db belongs to drawn channels"),
        ({"axes": {"relay_budget": [1, -1]}}, {}, "at relay_budget = -1: .*negative"),
        ({"goal": "min-power"}, {}, "needs a positive min_rate"),
        ({"gains_in_db": True}, {}, r"gains_in_db belongs under \[channels\]"),
        ({}, {"file": ""}, "needs a file"),
        ({}, {"file": "absent.h5"}, "absent.h5"),
        ({}, {"gain_in_db": True}, "Did you mean 'gains_in_db'"),
        ({}, {"gains_in_db": "false"}, "gains_in_db must be true or false"),
        ({}, {"axes": {"min_rate": [1]}}, r"go in a table \[axes\]"),
        ({}, {"names": "gain_sd=x"}, "names must be a table"),
        ({}, {"source_budget": None}, "source_budget"),
        ({}, {"weights": [1, 2, 3]}, "weights"),
        ({}, {"weights": xr.DataArray([1, 2], {"user": [1, 0]})}, "weights has named axes"),
    ],
)
def test_bad_input_is_refused_before_any_work(tmp_path, drawn, change, channels, cause):
    config = config_of(write_hdf5(tmp_path / "a.h5", drawn), **channels) | change
    with pytest.raises((ValueError, FileNotFoundError), match=cause) as refusal:
        run(tmp_path / "out", config)
    assert not (tmp_path / "out").exists() and str(refusal.value).count("a.h5") <= 1


def test_only_a_count_that_was_given_limits_the_file():
    table = {"file": "a.h5"}
    assert SweepConfig().realisations == 1000 and type(SweepConfig().realisations) is int
    assert SweepConfig(channels=table, realisations=1000).realisations == 1000
    everything = SweepConfig(channels=table)
    copies = (
        pickle.loads(pickle.dumps(everything)),
        dataclasses.replace(everything),
        config_from_mapping(json.loads(json.dumps(dataclasses.asdict(everything)))),
    )
    assert everything.realisations is None and all(copy == everything for copy in copies)


@pytest.mark.slow
def test_memory_does_not_grow_with_the_file(tmp_path):
    def peak(count):
        with h5py.File(tmp_path / f"{count}.h5", "w") as file:
            for name, shape in zip(GAINS, [(4, 256), (4, 256), (256,)], strict=True):
                file[name] = np.ones((count, *shape), "f4")
        tracemalloc.start()
        try:
            run(tmp_path / str(count), config_of(tmp_path / f"{count}.h5"), chunk=250)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(500)
    assert peak(20_000) < 20_000 * 9 * 256 * 4 / 4


@pytest.mark.slow
def test_workers_read_the_file_for_relays_in_float64(tmp_path):
    pytest.importorskip("distributed")
    scenario = mj.Scenario(sources=3, subcarriers=8, relays=2)
    problem = as_numpy(scenario.sample(jax.random.key(0), 50, dtype="float64"))
    path = write_hdf5(tmp_path / "a.h5", problem)
    config = config_of(path, block_size=2) | {"precision": "float64", "protocols": "adf+cf"}
    results = run(tmp_path / "out", config, workers=2)
    solution = mj.solve(load_problem(path, block_size=2, **BUDGETS), "adf+cf", "greedy+equal")
    np.testing.assert_allclose(results.user_rates[0, 0], solution.user_rates, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "channels", "label"),
    [
        ("source_budget", {}, "Source budget"),
        ("source_budget", {"budgets_in_dbm": True}, "Source budget (dBm)"),
        ("circuit_power", {"budgets_in_dbm": True}, "Circuit power (W)"),
        ("noise_power", {"budgets_in_dbm": True}, "Noise power"),
        ("noise_power", {"noise_in_dbm": True}, "Noise power (dBm)"),
    ],
)
def test_an_axis_has_the_unit_that_the_config_gives(name, channels, label):
    assert file_axis_label(name, channels) == label
