import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.sweep import SweepConfig, chunks, plot_sweep
from marc_jax.sweep.chunks import Span, list_points, list_tasks
from tests.sweep.helpers import assert_same, run, summary_rows

SITES = [[0.4, 0], [0.3, 0.3], [0.3, -0.3]]
MIXTURE = "adf+cf+two-slot"


def test_along_the_relays_axis_a_point_takes_the_first_entries():
    scenario = {"relay_xy": SITES, "relay_budget": [3, 2, 1], "weights": [1, 2]}
    points = list_points(SweepConfig(scenario=scenario, axes={"relays": [2, 1]}))
    assert [point.scenario for point in points] == [
        mj.Scenario(relays=count, relay_xy=SITES[:count], relay_budget=[3, 2][:count], weights=[1, 2])
        for count in (2, 1)
    ]
    (alone,) = list_points(SweepConfig(scenario={"relay_xy": SITES[0]}, axes={"relays": [1]}))
    assert alone.scenario == mj.Scenario(relay_xy=SITES[0])


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"scenario": {"relay_xy": SITES, "relays": 2}}, "relay_xy has shape.*`relays` is 2"),
        ({"scenario": {"relay_xy": SITES}, "axes": {"relays": [4]}}, "at relays = 4: relay_xy has shape"),
        ({"scenario": {"relay_xy": SITES}, "axes": {"relays": [1.5]}}, "relays must be a whole number"),
        ({"axes": {"block_size": [0]}}, "at block_size = 0: block_size must be"),
        ({"protocols": "adf+twoslot"}, "mixture.*Did you mean 'two-slot'"),
        ({"protocols": ["adf+cf", "ADF + CF"]}, r"'adf\+cf' twice"),
        ({"methods": "gradient", "protocols": MIXTURE}, "nothing to run: gradient"),
        ({"methods": "hungarian+equal", "scenario": {"relays": 2}}, "nothing to run.*N = 4, R = 2"),
        ({"methods": "greedy+separate", "scenario": {"block_size": 2}}, "nothing to run.*block_size = 2"),
    ],
)
def test_a_bad_network_is_refused_before_anything_is_written(tmp_path, config, message):
    with pytest.raises(ValueError, match=message):
        run(tmp_path / "out", config)
    assert not (tmp_path / "out").exists()


def test_the_default_chunk_counts_relays_and_exhaustive_counts_blocks():
    scenario = {"sources": 2, "subcarriers": 1024}
    axes = {"relays": [1, 4], "block_size": [1, 256]}
    config = SweepConfig(realisations=2048, methods=["exhaustive", "dual"], scenario=scenario, axes=axes)
    points = list_points(config)
    assert [list(point.skipped) for point in points] == [[("af", "exhaustive")], []] * 2
    gaps = [Span(point, 0, 2048) for point in (0, 2)]
    assert [task.batch for task in list_tasks(config, points, gaps, None)] == [2048] + [512] * 4


def test_a_method_is_missing_only_under_the_protocols_that_it_refuses(tmp_path, monkeypatch, capsys, figures):
    def solve(problem, protocol, method, **options):
        rates = np.ones(problem.weights.shape)
        total = rates.sum(-1)
        return mj.Solution(None, None, None, rates, total, total, total > 0, total, feasible=total > 0)

    monkeypatch.setattr(chunks, "solve", solve)
    config = {
        "realisations": 20,
        "protocols": ["two-slot", " ADF + cf+Two-Slot"],
        "methods": ["greedy+separate", "greedy+equal"],
        "axes": {"block_size": [1, 2]},
    }
    results = run(tmp_path, config)
    warnings = capsys.readouterr().err
    assert f"greedy+separate cannot run under {MIXTURE} at K = 2, N = 4 and" in warnings
    missing = [[[False, True], [False, False]], [[True, True], [False, False]]]
    assert (results.skipped != "").values.tolist() == missing
    assert results.sum_rate.isnull().any("realisation").values.tolist() == missing
    assert results.protocol.values.tolist() == ["two-slot", MIXTURE] and results.block_size.dtype == np.int64
    assert [row["sum_rate_mean"] for row in summary_rows(tmp_path)] == np.where(
        missing, "", "2"
    ).ravel().tolist()
    plot_sweep(tmp_path)
    panels = figures["sum_rate"].axes
    assert [axes.get_title() for axes in panels] == ["Two-slot", "aDF + CF + Two-slot"]
    assert panels[0].get_xlabel() == "Subcarriers in a block" and panels[0].get_xticks().tolist() == [1, 2]


@pytest.mark.costly
def test_a_network_sweep_stores_what_solve_gives_and_resumes(tmp_path, solved):
    config = {
        "realisations": 40,
        "protocols": MIXTURE,
        "methods": "greedy+equal",
        "scenario": {"relay_xy": SITES, "block_size": 3},
        "axes": {"relays": [1, 3]},
    }
    results = run(tmp_path, config)
    for relays in (1, 3):
        scenario = mj.Scenario(relays=relays, relay_xy=SITES[:relays], block_size=3)
        expected = mj.solve(scenario.sample(jax.random.key(0), 20, start=20), MIXTURE, "greedy+equal")
        stored = results.sel(relays=relays).squeeze().isel(realisation=slice(20, None))
        np.testing.assert_allclose(stored.user_rates, expected.user_rates, rtol=1e-5)
        assert stored.feasible.all()
    assert results.skipped.dims == ("method", "relays")
    (tmp_path / "chunks" / "1-20-40.npz").unlink()
    solved.clear()
    assert_same(run(tmp_path, config), results)
    assert solved == [Span(1, 20, 40)]
