"""Sweeps with goals and demands: what is stored, which draws each number covers, and how it is shown."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest
import scipy.stats

from marc_jax import EnergyEfficiency, Scenario, solve
from marc_jax.sweep import SweepConfig, chunks, plot_sweep, statistics
from marc_jax.sweep.config import identity, use_precision
from marc_jax.sweep.summary import summarise
from marc_jax.sweep.table import _share, summary_lines
from tests.sweep.helpers import CONFIG, DEMANDS, assert_same, run, summary_rows

#: `dual` is a mock that has greedy's allocation at half its power, so that no solver need compile.
MOCKED = DEMANDS | {"methods": ["random+equal", "dual"], "goal": "min-power", "bound": True}


def mock_solve(problem, protocol, method, **options):
    is_dual = getattr(method, "name", method) == "dual"
    solution = jax.device_get(solve(problem, protocol, "greedy+equal" if is_dual else method, **options))
    if not is_dual:
        # As from `joint`, these hold only for its own owners.
        return dataclasses.replace(
            solution, lower_bound=solution.objective, proven_infeasible=~solution.feasible
        )
    proven = solution.user_rates.min(-1) < 0.9 * np.asarray(problem.min_rate)[:, 0]
    power = solution.objective / 2 + solution.sum_rate
    bound = np.where(proven, np.nan, 0.75 * power).astype(power.dtype)
    return dataclasses.replace(solution, objective=power, lower_bound=bound, proven_infeasible=proven)


@pytest.fixture(scope="module")
def mocked(tmp_path_factory):
    folder = tmp_path_factory.mktemp("mocked")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(chunks, "solve", mock_solve)
        return folder, run(folder, MOCKED).sel(protocol="af")


def numbers(row, names):
    return {name: float(row[name]) for name in names}


def with_interval(name, values):
    low, high = scipy.stats.ttest_1samp(values.astype(float), 0).confidence_interval(0.95)
    return {f"{name}_mean": values.mean(dtype=float), f"{name}_low": low, f"{name}_high": high}


def test_goals_as_axes_score_the_same_draws(tmp_path, expected, figures):
    axes = {"goal": ["max-min", "Energy-Efficiency"], "circuit_power": [0.5, 2]}
    scenario = {"relay_position": 0.3, "min_rate": 0.4, "total_budget": 100}
    results = run(tmp_path, CONFIG | {"scenario": scenario, "axes": axes}, plots=True)
    plain = expected.sel(relay_position=0.3, drop=True)
    least = plain.user_rates.min("source")
    for circuit_power in (0.5, 2):
        stored = results.sel(circuit_power=circuit_power)
        np.testing.assert_allclose(stored.objective.sel(goal="max-min"), least, rtol=1e-5)
        efficiency = stored.sel(goal="energy-efficiency")
        # Each node has a budget of 2, and a source without subcarriers spends none of it.
        power = 2 + 2 * (plain.user_rates > 0).sum("source")
        np.testing.assert_allclose(efficiency.objective, plain.sum_rate / (circuit_power + power), rtol=1e-5)
        np.testing.assert_array_equal(efficiency.feasible.values, (least >= 0.4).values, strict=True)
    labels = ["Least rate (bit/s/Hz)", "Energy efficiency\n(bit/s/Hz per noise power)"]
    assert [axes.get_ylabel() for axes in figures["objective"].axes] == labels
    plot_sweep(tmp_path, x="goal")
    assert [axes.get_ylabel() for axes in figures["objective"].axes] == labels
    assert figures["infeasible_share"].axes[0].get_xlabel() == "Goal"


@pytest.mark.parametrize("block", [6, 2**18])
def test_means_cover_the_feasible_draws_and_say_so(tmp_path, monkeypatch, block):
    monkeypatch.setattr(statistics, "BLOCK_VALUES", block)
    results = run(tmp_path, DEMANDS).sel(protocol="af")
    rows = summary_rows(tmp_path)
    always, sometimes, never = (int(row["averaged_draws"]) for row in rows[:3])
    assert 60 == always > sometimes > never == 0
    for row in rows:
        point = results.sel(min_rate=float(row["min_rate"]))
        case, first = (point.sel({"method": method}) for method in (row["method"], "greedy+equal"))
        met = (case.user_rates >= case.min_rate).all("source").values
        low, high = scipy.stats.binomtest(int((~met).sum()), 60).proportion_ci(0.95, "wilson")
        wanted = {
            "realisations": 60,
            "averaged_draws": met.sum(),
            "infeasible_share": (~met).mean(),
            "infeasible_share_low": low,
            "infeasible_share_high": high,
            "iterations_mean": case.iterations.values.mean(),
        }
        if met.any():
            rates = case.user_rates.values[met].astype(float)
            wanted |= with_interval("sum_rate", case.sum_rate.values[met])
            wanted |= with_interval("objective", case.objective.values[met])
            wanted["outage_rate"] = np.quantile(case.sum_rate.values[met].astype(float), 0.05)
            wanted["user_rate_1"] = rates[:, 1].mean()
            wanted["jain_fairness_per_draw"] = (rates.sum(1) ** 2 / (2 * (rates**2).sum(1))).mean()
        else:
            means = ("sum_rate_mean", "objective_low", "outage_rate", "jain_fairness", "user_rate_0")
            assert {row[name] for name in (*means, "advantage_mean")} == {""}
        if row["method"] == "random+equal" and (both := met & first.feasible.values).any():
            excess = case.objective.values.astype(float) - first.objective.values.astype(float)
            wanted |= with_interval("advantage", excess[both]) | {"paired_draws": both.sum()}
        assert numbers(row, wanted) == pytest.approx(wanted, rel=1e-8)
        assert (row["averaged_over"], row["goal"]) == ("feasible draws", "sum-rate")


@pytest.mark.parametrize(("events", "count"), [(0, 1), (1, 1), (0, 10**9), (1, 10**9), (7, 20), (999, 1000)])
def test_the_outage_interval_is_wilsons(events, count):
    low, high = statistics.wilson_interval(events, count)
    wanted = scipy.stats.binomtest(events, count).proportion_ci(0.95, "wilson")
    assert (low, high) == pytest.approx(tuple(wanted), rel=1e-7, abs=0)
    assert 0 <= low <= events / count <= high <= 1


def test_only_proofs_about_every_allocation_are_stored_and_shared(tmp_path, monkeypatch, mocked):
    ours, dual = (mocked[1].sel({"method": method}) for method in MOCKED["methods"])
    assert 0 < dual.proven_infeasible.sum() < (~dual.feasible).sum()
    np.testing.assert_array_equal(ours.lower_bound, dual.lower_bound)
    np.testing.assert_array_equal(ours.proven_infeasible, dual.proven_infeasible & ~ours.feasible)
    assert mocked[1].upper_bound.isnull().all() and dual.lower_bound.units == "noise powers"

    monkeypatch.setattr(chunks, "solve", mock_solve)
    alone = run(tmp_path / "alone", MOCKED | {"methods": "random+equal"})
    assert_same(alone.sel({"protocol": "af", "method": "random+equal"}), ours)
    unbounded = run(tmp_path / "none", MOCKED | {"methods": "random+equal", "bound": False})
    assert unbounded.lower_bound.isnull().all() and not unbounded.proven_infeasible.any()


def test_least_power_is_bounded_from_below_and_less_is_an_advantage(mocked):
    folder, results = mocked
    ours, dual = (results.sel({"method": method, "min_rate": 0.4}) for method in MOCKED["methods"])
    rows = [row for row in summary_rows(folder) if row["min_rate"] == "0.4"]
    for row, case in zip(rows, (ours, dual), strict=True):
        bounded = (case.feasible & case.lower_bound.notnull()).values
        bound, power = (case[name].values[bounded].astype(float) for name in ("lower_bound", "objective"))
        wanted = {
            "bound_draws": bounded.sum(),
            "lower_bound_mean": bound.mean(),
            "gap_mean": (1 - bound / power).mean(),
            "proven_infeasible_share": case.proven_infeasible.values.mean(),
        }
        assert numbers(row, wanted) == pytest.approx(wanted, rel=1e-8) and row["upper_bound_mean"] == ""
    assert int(rows[0]["bound_draws"]) < int(rows[0]["averaged_draws"])
    both = (ours.feasible & dual.feasible).values
    saved = with_interval("advantage", (ours.objective.astype(float) - dual.objective).values[both])
    assert numbers(rows[1], saved) == pytest.approx(saved, rel=1e-8) and saved["advantage_low"] > 0


def test_a_draw_that_could_not_be_solved_is_not_dropped_as_an_outage(tmp_path):
    run(tmp_path, DEMANDS)
    with h5py.File(tmp_path / "results.nc", "r+") as file:
        for name, value in (("objective", np.nan), ("sum_rate", np.nan), ("feasible", 0)):
            file[name][0, 0, 0, 5] = value
    columns = summarise(tmp_path).columns
    assert np.isnan(columns["sum_rate_mean"][0, 0, 0]) and np.isnan(columns["advantage_mean"][0, 1, 0])


def test_plots_show_the_goal_its_bound_the_outage_and_the_draws(mocked, figures):
    folder, results = mocked
    plot_sweep(folder, distributions=True)
    rows = summary_rows(folder)[3:]
    axes, _ = figures["objective"].axes
    assert axes.get_ylabel() == "Total power (noise powers)" and axes.get_xlim()[1] > 3
    bounds = {line.get_label(): line.get_ydata() for line in axes.lines if "bound" in line.get_label()}
    wanted = [float(row["lower_bound_mean"] or "nan") for row in rows]
    np.testing.assert_allclose(bounds["lower bound for dual"], wanted)
    assert np.isnan(bounds["lower bound for random+equal"][1])
    note = figures["objective"].legends[0].get_title().get_text()
    assert "met the demands" in note and "0 to 60 of 60" in note

    line, _, (bars,) = figures["infeasible_share"].axes[0].containers[1]
    np.testing.assert_allclose(line.get_ydata(), [float(row["infeasible_share"]) for row in rows])
    ends = [[float(row[f"infeasible_share_{end}"]) for end in ("low", "high")] for row in rows]
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], ends)

    case = results.sel({"method": "dual", "min_rate": 0.4})
    rates, shares = figures["distribution"].axes[1].lines[1].get_data()
    met = case.sum_rate.values[case.feasible.values]
    np.testing.assert_allclose(shares[:-1], (met < rates[:-1, None]).mean(1))


def test_the_printed_summary_says_the_same(mocked):
    folder, _ = mocked
    lines, row = list(summary_lines(summarise(folder))), summary_rows(folder)[4]
    assert "total power (noise powers)" in lines[0] and "met the demands" in lines[7]
    names = ("objective_mean", "averaged_draws", "infeasible_share", "infeasible_share_high")
    printed = [float(lines[5].split()[place]) for place in (7, 10, 11, 14)]
    assert printed == pytest.approx([float(row[name]) for name in names], rel=5e-3)
    assert lines[6].split()[3:] == ["none", "none", "0", "none", "none", "0", "1", "0.94", "to", "1", "1"]
    assert float(lines[12].split()[3]) == pytest.approx(float(row["advantage_mean"]), rel=1e-4)
    assert lines[12].split()[-1] == row["paired_draws"] and "power saved" in lines[9]
    assert [_share(share) for share in (0.99997, 1, 3e-7)] == ["0.999970", "1", "3e-07"]


def test_a_goal_is_part_of_a_sweeps_identity(tmp_path):
    as_object = SweepConfig(goal=EnergyEfficiency(2.0))
    assert as_object == SweepConfig(goal=" ENERGY-efficiency", circuit_power=2)
    assert identity(as_object) != identity(dataclasses.replace(as_object, circuit_power=3))
    with pytest.raises(ValueError, match="circuit_power is given twice"):
        SweepConfig(goal=EnergyEfficiency(2.0), circuit_power=3)
    run(tmp_path, DEMANDS | {"goal": "min-power"})
    with pytest.raises(ValueError, match='goal was "min-power" and is now "sum-rate"'):
        run(tmp_path, DEMANDS)


@pytest.mark.costly
def test_the_solvers_least_power_and_proofs_are_stored(tmp_path):
    fields = {"sources": 3, "min_rate": 0.4}
    config = {"realisations": 20, "protocols": "adf", "methods": ["dual", "greedy+equal"], "bound": True}
    results = run(tmp_path, config | {"goal": "min-power", "scenario": fields}).sel(protocol="adf")
    with use_precision("float32"):
        problem = Scenario(**fields).sample(jax.random.key(0), 20)
        solution = solve(problem, "adf", goal="min-power", devices=jax.devices()[:1])
    assert solution.feasible.any() and solution.proven_infeasible.any()
    dual, greedy = (results.sel({"method": method}) for method in config["methods"])
    for name in ("objective", "lower_bound", "feasible", "proven_infeasible"):
        np.testing.assert_array_equal(dual[name], getattr(solution, name))
    np.testing.assert_array_equal(greedy.proven_infeasible, dual.proven_infeasible)
    rows = summary_rows(tmp_path)
    assert float(rows[0]["gap_mean"]) == pytest.approx(np.nanmean(solution.gap), abs=1e-6)
    assert float(rows[1]["advantage_mean"]) < 0
