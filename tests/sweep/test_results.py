import dataclasses
import json
import shutil
import tracemalloc
from pathlib import Path

import h5py
import jax
import numpy as np
import pytest
import scipy.stats
import xarray as xr

from marc_jax.channels import Scenario
from marc_jax.solve import get_method, solve
from marc_jax.sweep import SweepConfig, chunks, open_sweep, plot_sweep, run_sweep, statistics
from marc_jax.sweep.config import use_precision
from tests.sweep.helpers import CONFIG, assert_same, run, summary_rows

FORMAT_1 = Path(__file__).parent / "format_1"


def solved_directly(count=60, dtype=np.float32, options=None, **fields):
    with jax.default_device(jax.devices()[0]), use_precision(dtype.__name__):
        problem = Scenario(**fields).sample(jax.random.key(3), count, dtype=dtype)
        return jax.device_get(solve(problem, "af", get_method("greedy+equal", options)))


def test_results_are_the_solvers_on_the_seeds_draws(tmp_path, dtype):
    options = {"greedy+equal": {"max_iterations": 1}}
    config = {"methods": "greedy+equal", "options": options, "precision": dtype.__name__}
    results = run(tmp_path, CONFIG | config | {"realisations": 59, "scenario": {"weights": [1, 2]}})
    solution = solved_directly(59, dtype, options["greedy+equal"], relay_position=0.6, weights=[1, 2])
    stored = results.sel({"protocol": "af", "method": "greedy+equal", "relay_position": 0.6})
    assert stored.sum_rate.dtype == dtype and stored.converged.dtype == bool
    assert not solution.converged.all()
    for name in ("sum_rate", "objective", "user_rates", "iterations", "converged"):
        np.testing.assert_allclose(stored[name], getattr(solution, name), rtol=100 * np.finfo(dtype).eps)
    assert int(summary_rows(tmp_path)[1]["unconverged"]) == (~solution.converged).sum()
    assert results.attrs["format_version"] == 2
    assert json.loads(results.attrs["config"])["options"] == options
    assert json.loads(results.attrs["versions"])["jax"] == jax.__version__


@pytest.mark.parametrize(
    ("methods", "bound", "stored"),
    [
        (["greedy+joint", "dual"], False, [np.nan, 2]),
        (["greedy+joint", "dual"], True, [2, 2]),
        (["greedy+joint"], True, [2]),
    ],
)
def test_only_a_bound_over_all_assignments_is_stored(tmp_path, monkeypatch, methods, bound, stored):
    """Mocks tell apart where each bound came from."""

    def solve_with_bound(problem, protocol, method, **options):
        solution = solve(problem, protocol, "greedy+equal", **options)
        is_dual = getattr(method, "name", method) == "dual"
        return dataclasses.replace(solution, upper_bound=np.full(20, 2.0 if is_dual else 1.0))

    monkeypatch.setattr(chunks, "solve", solve_with_bound)
    results = run(tmp_path, {"realisations": 20, "methods": methods, "bound": bound})
    np.testing.assert_array_equal(results.upper_bound[0].T, [stored] * 20)


def test_sizes_as_axes_and_a_method_that_cannot_run(tmp_path, capsys):
    config = {"realisations": 20, "seed": 3, "methods": ["greedy+equal", "hungarian+equal"]}
    config |= {"axes": {"sources": [2, 40]}}
    results = run(tmp_path, config).sel(protocol="af")
    assert "hungarian+equal cannot run at K = 40, N = 4" in capsys.readouterr().err
    missing = results.sel({"method": "hungarian+equal", "sources": 40})
    assert missing.sum_rate.isnull().all() and missing.iterations.isnull().all()
    assert missing.skipped.item() and not missing.converged.any()
    assert (results.skipped != "").sum() == 1
    two = results.sel(sources=2)
    assert two.user_rates[..., 2:].isnull().all()
    np.testing.assert_allclose(two.user_rates.sum("source"), two.sum_rate, rtol=1e-5)
    rows = summary_rows(tmp_path)
    assert rows[0]["user_rate_2"] == "" and 0.5 <= float(rows[0]["jain_fairness"]) <= 1
    assert (rows[3]["sum_rate_mean"], rows[3]["realisations"]) == ("", "0") and rows[3]["skipped"]
    with pytest.raises(ValueError, match="nothing to run: hungarian"):
        run(tmp_path / "none", config | {"methods": "hungarian+equal", "axes": {"sources": 40}})


def test_names_and_lists_as_axes(tmp_path):
    axes = {"delay_profile": ["independent", "TDL-A"], "relay_xy": [[0.4, 0.1], [0.2, 0]]}
    stored = run(tmp_path, CONFIG | {"realisations": 20, "axes": axes}).sel(
        delay_profile="tdl-a", relay_xy="[0.2, 0]"
    )
    solution = solved_directly(20, delay_profile="tdl-a", relay_xy=[0.2, 0])
    np.testing.assert_allclose(stored.sum_rate[0, 0], solution.sum_rate, rtol=1e-5)


def test_random_owners_differ_between_draws_and_are_shared_between_points(expected):
    silent = expected.user_rates.sel({"method": "random+equal", "protocol": "af"}) == 0
    assert 0 < silent.any("source").mean() < 0.3  # 1 in 8 at K = 2, N = 4
    np.testing.assert_array_equal(silent[0], silent[1])


def test_a_continuous_axis_and_a_short_last_chunk_compile_nothing(tmp_path, expected, caplog):
    before = jax.config.jax_log_compiles
    jax.config.update("jax_log_compiles", True)
    try:
        run(
            tmp_path, CONFIG | {"realisations": 79, "axes": {"snr_db": [-3, 2.5], "relay_position": [0, 0.2]}}
        )
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1)
        assert "Compiling" in caplog.text
    finally:
        jax.config.update("jax_log_compiles", before)


@pytest.mark.parametrize("block", [16, 2**18])
def test_summary_matches_numpy_and_scipy(tmp_path, monkeypatch, block):
    monkeypatch.setattr(statistics, "BLOCK_VALUES", block)
    results = run(tmp_path, CONFIG | {"outage": 0.1})
    rows = summary_rows(tmp_path)
    assert len(rows) == 4
    for row in rows:
        case = results.sel(
            {"protocol": "af", "method": row["method"], "relay_position": float(row["relay_position"])}
        )
        total, users = case.sum_rate.values.astype(float), case.user_rates.values.astype(float)
        low, high = scipy.stats.ttest_1samp(total, 0).confidence_interval(0.95)
        means = users.mean(0)
        wanted = {
            "realisations": 60,
            "sum_rate_mean": total.mean(),
            "sum_rate_low": low,
            "sum_rate_high": high,
            "outage_rate": np.quantile(total, 0.1),
            "jain_fairness": means.sum() ** 2 / (2 * (means**2).sum()),
            "jain_fairness_per_draw": (users.sum(1) ** 2 / (2 * (users**2).sum(1))).mean(),
            "iterations_mean": case.iterations.values.mean(),
            "user_rate_1": means[1],
        }
        assert {name: float(row[name]) for name in wanted} == pytest.approx(wanted, rel=1e-8)
        assert float(row["objective_high"]) == pytest.approx(high, rel=1e-6)
        assert row["upper_bound_mean"] == ""


@pytest.mark.parametrize("level", [0.001, 0.25, 0.5, 0.999])
def test_blockwise_quantile_with_ties_zeros_and_many_decades(monkeypatch, level):
    monkeypatch.setattr(statistics, "BLOCK_VALUES", 100)
    rng = np.random.default_rng(0)
    values = rng.permutation(np.concatenate([10 ** rng.uniform(-30, 3, 400), np.zeros(50), np.ones(50)]))
    found = statistics.quantile(statistics.stored_series(values, ()), 500, level)
    assert found == pytest.approx(np.quantile(values, level), rel=1e-12, abs=0)


def test_memory_does_not_grow_with_the_sweep(tmp_path, monkeypatch, expected):
    # The solver is left out: this measures the sweep's own arrays.
    monkeypatch.setattr(chunks, "_solutions", lambda task, devices: ())
    monkeypatch.setattr(statistics, "BLOCK_VALUES", 5000)
    tracemalloc.start()
    try:
        config = {"realisations": 400_000, "methods": "greedy+equal"}
        run_sweep(config, tmp_path, chunk=10_000, plots=False, progress=False).close()
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < (tmp_path / "results.nc").stat().st_size / 4


def test_format_1_still_opens_plots_and_resumes(tmp_path, solved):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    with open_sweep(folder) as stored:
        stored.load()
    assert stored.user_rates.dims == ("protocol", "method", "relay_position", "realisation", "source")
    means = [float(row["sum_rate_mean"]) for row in summary_rows(folder)]
    np.testing.assert_allclose(stored.sum_rate.mean("realisation").values.ravel(), means, rtol=1e-6)
    assert all(path.exists() for path in plot_sweep(folder))
    (folder / "results.nc").unlink()
    xr.testing.assert_equal(run(folder, SweepConfig(**CONFIG)), stored)
    assert not solved


def test_format_1_is_read_as_feasible_and_keeps_its_summary(tmp_path, solved):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old", ignore=shutil.ignore_patterns("chunks"))
    stored = run(folder)
    assert not solved and (folder / "results.nc").read_bytes() == (FORMAT_1 / "results.nc").read_bytes()
    assert stored.feasible.dtype == bool and stored.feasible.all() and not stored.proven_infeasible.any()
    assert stored.lower_bound.isnull().all() and stored.lower_bound.dims == stored.objective.dims
    for old, new in zip(summary_rows(FORMAT_1), summary_rows(folder), strict=True):
        assert list(new.items())[: len(old)] == list(old.items())
        assert (new["infeasible_share"], new["averaged_draws"], new["averaged_over"]) == (
            "0",
            "60",
            "all draws",
        )


def test_a_half_finished_folder_of_format_1_is_finished(tmp_path, expected, solved):
    ignored = shutil.ignore_patterns("1-0-60.npz", "results.nc", "summary.csv")
    folder = shutil.copytree(FORMAT_1, tmp_path / "old", ignore=ignored)
    with pytest.raises(ValueError, match='goal was "sum-rate" and is now "max-min"'):
        run(folder, CONFIG | {"goal": "max-min"})
    assert_same(run(folder), expected)
    assert {span.point for span in solved} == {1}
    assert json.loads((folder / "sweep.json").read_text())["format_version"] == 2


def test_a_seed_still_means_the_same_draws(expected):
    with open_sweep(FORMAT_1) as stored:
        assert_same(expected[["sum_rate"]], stored[["sum_rate"]])


def test_folders_that_cannot_be_opened_say_why(tmp_path):
    folder = shutil.copytree(FORMAT_1, tmp_path / "old")
    with h5py.File(folder / "results.nc", "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(ValueError, match="format version 3"):
        open_sweep(folder)
    (folder / "results.nc").write_bytes(b"damaged")
    with pytest.raises(ValueError, match="run the sweep again"):
        open_sweep(folder)
    (folder / "results.nc").unlink()
    with pytest.raises(ValueError, match="has not finished"):
        open_sweep(folder)
    with pytest.raises(ValueError, match="not a sweep's folder"):
        open_sweep(tmp_path)
