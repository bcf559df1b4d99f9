"""The distance from the optimum, and users' infeasible draws, on stored numbers that no solver made."""

import h5py
import numpy as np
import pytest
import scipy.stats

from marc_jax.sweep import SweepConfig, statistics
from marc_jax.sweep.plots import draw_means
from marc_jax.sweep.style import method_style
from marc_jax.sweep.summary import summarise, write_summary
from marc_jax.sweep.table import summary_lines
from tests.sweep.helpers import summary_rows

METHODS = ("__main__:My_Allocator", "greedy+equal", "dual", "exhaustive")
USER, GREEDY, DUAL, EXHAUSTIVE = range(4)
COUNT = 40
AXES = {"snr_db": [0, 10]}
LEAST_POWER = {"goal": "min-power", "scenario": {"min_rate": 0.1}}


def made_up(minimises=False, dtype=np.float32):
    """Two protocols and points. The user's first 5 draws are infeasible, and the last 3 have no bound."""
    rng = np.random.default_rng(0)
    shape, sign = (2, len(METHODS), 2, COUNT), -1 if minimises else 1
    optimum = rng.uniform(1, 3, (2, 1, 2, COUNT))
    objective = optimum * (1 - sign * rng.random(shape) * np.array([0.05, 0.5, 2e-6, 1e-3])[:, None, None])
    bound = optimum * (1 + sign * 2e-6 * rng.random(shape))
    bound[:, :DUAL] = bound[:, DUAL, :, 7] = bound[..., -3:] = np.nan
    feasible = np.ones(shape, np.int8)
    feasible[:, USER, :, :5] = 0
    objective[:, USER, :, :5] = [np.nan, np.inf, -np.inf, 1e30, 0]
    floats = {
        "objective": objective,
        "sum_rate": objective,
        "user_rates": np.stack([objective / 4, 3 * objective / 4], -1),
        "upper_bound": np.full(shape, np.nan) if minimises else bound,
        "lower_bound": bound if minimises else np.full(shape, np.nan),
    }
    flags = {"feasible": feasible, "proven_infeasible": 0 * feasible, "converged": feasible | 1}
    return {name: x.astype(dtype) for name, x in floats.items()} | flags | {"iterations": feasible}


def summary_of(folder, arrays, version=2, methods=METHODS, **keys):
    config = SweepConfig(realisations=COUNT, protocols=["af", "cf"], **{"axes": AXES} | keys)
    object.__setattr__(config, "methods", methods)
    with h5py.File(folder / "results.nc", "w") as file:
        file.attrs["format_version"] = version
        file.update(arrays)
        file["skipped"] = np.full(arrays["objective"].shape[1:-1], "", h5py.string_dtype())
    return summarise(folder, config)


def mean_and_interval(values):
    return [values.mean(), *scipy.stats.ttest_1samp(values, 0).confidence_interval(0.95)]


def parts(summary, name, index):
    return [summary.columns[f"{name}_{part}"][index] for part in ("mean", "low", "high")]


@pytest.mark.parametrize(("minimises", "block"), [(False, 2**18), (True, 36)])
def test_the_distance_is_to_each_draws_tightest_bound(tmp_path, monkeypatch, dtype, minimises, block):
    monkeypatch.setattr(statistics, "BLOCK_VALUES", block)
    arrays = made_up(minimises, dtype)
    summary = summary_of(tmp_path, arrays, **(LEAST_POWER if minimises else {}))
    for index in np.ndindex(2, len(METHODS), 2):
        bounds = arrays["lower_bound" if minimises else "upper_bound"][index[0], :, index[2]]
        distances = []
        for draw in range(5 if index[1] == USER else 0, COUNT - 3):
            proven = [float(bound) for bound in bounds[:, draw] if not np.isnan(bound)]
            value = float(arrays["objective"][index][draw])
            distances.append(1 - max(proven) / value if minimises else 1 - value / min(proven))
        assert parts(summary, "distance", index) == pytest.approx(
            mean_and_interval(np.array(distances)), 1e-9, 0
        )
        assert summary.columns["distance_draws"][index] == len(distances)


def test_the_distance_ends_the_file_and_is_empty_without_a_proof(tmp_path):
    arrays = made_up()
    arrays["upper_bound"][1] = np.nan
    arrays["objective"][0, DUAL, 1] = arrays["upper_bound"][0, DUAL, 1] = 0
    summary = summary_of(tmp_path, arrays)
    write_summary(tmp_path, summary)
    rows = summary_rows(tmp_path)
    names = ["distance_mean", "distance_low", "distance_high", "distance_draws"]
    assert list(rows[0])[-7:] == ["paired_draws", "averaged_over", "goal", *names]
    assert [float(rows[0][name]) for name in names] == pytest.approx(
        [*parts(summary, "distance", (0, 0, 0)), 32]
    )
    assert [rows[5][name] for name in names] == ["0", "0", "0", "40"]
    assert {tuple(row[name] for name in names) for row in rows[8:]} == {("", "", "", "0")}
    assert [row["averaged_over"] for row in rows[:4]] == ["feasible draws"] * 2 + ["all draws"] * 2


def test_format_1_has_distances(tmp_path):
    arrays = {name: values[:, GREEDY:] for name, values in made_up().items()}
    wanted = summary_of(tmp_path, arrays, methods=METHODS[GREEDY:]).columns["distance_mean"]
    for name in ("feasible", "proven_infeasible", "lower_bound"):
        del arrays[name]
    found = summary_of(tmp_path, arrays, 1, METHODS[GREEDY:]).columns["distance_mean"]
    assert (found > 0).all() and (found == wanted).all()


def test_a_users_infeasible_draws_are_counted_and_left_out_but_our_nan_shows(tmp_path):
    arrays = made_up()
    arrays["objective"][1, GREEDY, 0, 9], arrays["feasible"][1, GREEDY, 0, 9] = np.nan, 0
    summary = summary_of(tmp_path, arrays)
    columns, (users, greedy) = summary.columns, arrays["objective"][0, :DUAL, 0, 5:].astype(float)
    assert (columns["infeasible_share"][:, USER] == 5 / COUNT).all()
    for name in ("objective", "sum_rate"):
        assert parts(summary, name, (0, USER, 0)) == pytest.approx(mean_and_interval(users))
    assert columns["user_rate_0"][0, USER, 0] == pytest.approx(users.mean() / 4)
    assert columns["outage_rate"][0, USER, 0] == pytest.approx(np.quantile(users, 0.05))
    assert parts(summary, "advantage", (0, GREEDY, 0)) == pytest.approx(mean_and_interval(greedy - users))
    assert np.isnan(
        [columns[f"{x}_mean"][1, GREEDY, 0] for x in ("objective", "advantage", "distance")]
    ).all()

    lines = list(summary_lines(summary))
    assert lines[1].split()[7:9] == ["35", "0.125"] and "proven" not in lines[0]
    assert "Means cover only the draws, of 40, in which that method was feasible." in lines
    _, method, _, mean, _, half, count = lines[-16].split()
    wanted, _, high = parts(summary, "distance", (0, USER, 0))
    assert (method, count) == (METHODS[USER], "32")
    assert float(mean) == pytest.approx(wanted, 5e-3) and float(half) == pytest.approx(high - wanted, 5e-2)


def test_the_plot_has_the_distances_below_the_means_and_names_the_infeasible(tmp_path, figures):
    arrays = made_up()
    arrays["upper_bound"][:, [USER, DUAL]] = 3 + np.arange(COUNT)[::-1]
    summary = summary_of(tmp_path, arrays)
    draw_means(tmp_path, summary, None, pytest.fail)
    means, distances, _, _ = figures["sum_rate"].axes
    for row, (line, _, (bars,)) in enumerate(distances.containers):
        middle, *ends = parts(summary, "distance", (0, row))
        np.testing.assert_allclose(line.get_ydata(), middle)
        np.testing.assert_allclose(np.array(bars.get_segments())[..., 1].T, ends)
    assert len(distances.containers) == 4 and distances.get_xlim() == means.get_xlim()
    # The user's bound is lower only because it covers other draws.
    bounds = {line.get_label(): line.get_ydata()[0] for line in means.lines if "bound" in line.get_label()}
    assert bounds == {"upper bound": 22.5, f"upper bound for {METHODS[USER]}": 20}
    labels = [text.get_text().strip() for text in figures["sum_rate"].legends[0].get_texts()]
    assert f"{METHODS[USER]} (infeasible in 5 draws)" in labels and "dual" in labels
    assert figures["infeasible_share"].axes[0].get_ylabel() == "Share of infeasible draws"


@pytest.mark.parametrize("distances", [(0.3, 1e-3, 1e-6, 0), (0.3, 0.1, 0.2, 0), (0.1, 1e-3, -3e-6, 1e-4)])
def test_distances_of_any_size_can_be_told_apart(tmp_path, figures, distances):
    arrays = {name: values[:, :, 0] for name, values in made_up(dtype=float).items()}
    arrays["upper_bound"][:] = 1
    arrays["objective"][:] = arrays["sum_rate"][:] = 1 - np.array(distances)[:, None]
    draw_means(tmp_path, summary_of(tmp_path, arrays, axes={}), None, pytest.fail)
    axes = figures["sum_rate"].axes[1]
    heights = np.sort((axes.transScale + axes.transLimits).transform([(0, y) for y in distances])[:, 1])
    assert 0 < heights[0] < heights[-1] < 1 and np.diff(heights).min() > 0.08


def test_a_files_budgets_claim_no_unit(tmp_path, figures):
    summary = summary_of(tmp_path, made_up(), axes={"total_budget": [1, 2]})
    object.__setattr__(summary.config, "channels", {"file": "channels.h5"})
    draw_means(tmp_path, summary, None, pytest.fail)
    assert figures["sum_rate"].axes[1].get_xlabel() == "Total budget"


def test_every_method_has_its_own_style():
    ours = [
        f"{first}+{second}" for first in ("greedy", "hungarian", "random") for second in ("equal", "joint")
    ]
    methods = ["dual", "greedy+separate", *ours, *(f"pkg.mod:f_{i}+joint" for i in range(30))]
    styles = [method_style(method, methods) for method in methods]
    assert len({(style["color"], style["marker"]) for style in styles}) == len(methods)
