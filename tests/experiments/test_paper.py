import numpy as np
import pytest
import scipy.stats
import xarray as xr

from experiments.paper import __main__ as paper
from experiments.paper import effort, measurements
from experiments.paper.bootstrap import estimate, resampled_means
from experiments.paper.claims import CLAIMS, CLOSE, Claim, best_position, claims_table
from experiments.paper.figures import FIGURES
from experiments.paper.measurements import CONFIGS, Measurements
from marc_jax.sweep import chunks

# Each method's share of the optimum in the mock below.
SHARES = {"dual": 1, "exhaustive": 1, "hungarian+separate": 0.999, "greedy+separate": 0.99}


@pytest.mark.parametrize("path", sorted(CONFIGS.glob("*.toml")), ids=lambda path: path.stem)
def test_every_config_is_valid_and_has_a_thousand_draws(tmp_path, path):
    config = Measurements(tmp_path, quick=False).config(path.stem)
    assert config.realisations >= 1000 and "dual" in config.methods
    for point in chunks.list_points(config):
        missing = {method for _, method in point.skipped}
        assert missing <= ({"exhaustive"} if point.scenario.subcarriers > 8 else set())


@pytest.mark.costly
def test_quick_mode_draws_figures_and_judges_claims(tmp_path):
    paper.main(["--quick", "--out", str(tmp_path), "--figures", "2", "3"])
    assert (tmp_path / "figure_02.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "figure_03.pdf").read_bytes().startswith(b"%PDF")
    assert (tmp_path / "claims.md").read_text(encoding="utf-8").count("\n| 2 |") == 2


def test_every_figure_and_claim_from_rates_with_known_gaps(tmp_path, monkeypatch):
    """Compiling every method at every size takes minutes, so the solver is mocked."""

    def solutions(task, devices):
        rng, scenario = np.random.default_rng(0), task.scenario
        best = rng.uniform(1, 2, task.batch) * (2 - (scenario.relay_position - 0.45) ** 2)
        for row in range(len(task.protocols)):
            for column, method in enumerate(task.methods):
                if (row, column) in task.runs:
                    rate = best * SHARES.get(method.name, 0.8)
                    fields = {
                        "sum_rate": rate,
                        "objective": rate,
                        "user_rates": rate[:, None] / scenario.sources,
                    }
                    yield row, column, fields | {"upper_bound": best, "iterations": None, "converged": None}

    monkeypatch.setattr(chunks, "_solutions", solutions)
    data = Measurements(tmp_path, quick=True)
    cycles = xr.DataArray(1 - 0.5 ** np.arange(1, 22), {"cycle": range(21)})
    data.cycles = cycles.expand_dims(protocol=["af", "adf"], realisation=32)
    sizes = xr.DataArray([4, 16], {"subcarriers": [4, 16]})
    counts = sizes ** xr.DataArray([2, 1, 1.5], {"method": measurements.PROPOSED})
    data.effort = xr.Dataset({"iterations": counts.expand_dims(realisation=32), "seconds": counts})

    assert list(FIGURES) == list(range(2, 15))
    for draw in FIGURES.values():
        assert all(axes.get_xlabel() and axes.get_ylabel() and axes.lines for axes in draw(data).axes)
    values = [estimate(claim.resamples)[0] for claim in CLAIMS[4](data)]
    assert values == pytest.approx([0.45, 0.1, 1, 20, 20], rel=1e-3)
    assert [claim.verdict() for claim in CLAIMS[11](data)] == ["holds", "**does not hold**"]
    table = claims_table(data, FIGURES)
    assert "nan" not in table and all(f"\n| {number} |" in table for number in CLAIMS)


def test_refreshing_the_docs_replaces_the_table_and_keeps_the_text(tmp_path):
    from PIL import Image

    for number in FIGURES:
        Image.new("RGBA", (4, 4)).save(tmp_path / f"figure_{number:02}.png")
    (tmp_path / "claims.md").write_text("new\n")
    (tmp_path / "paper.md").write_text("a\n<!-- begin claims -->\nold\n<!-- end claims -->\nb\n")
    paper.refresh_docs(tmp_path, tmp_path)
    assert (tmp_path / "paper.md").read_text() == "a\n<!-- begin claims -->\nnew\n<!-- end claims -->\nb\n"
    assert len(list((tmp_path / "figures" / "paper").iterdir())) == 13


def test_bootstrap_agrees_with_students_interval_and_keeps_pairs():
    values = xr.DataArray(np.random.default_rng(1).normal(5, 1, 2000), dims="realisation")
    mean, low, high = estimate(resampled_means(values))
    student = scipy.stats.ttest_1samp(values, 0).confidence_interval()
    assert mean == pytest.approx(values.values.mean())
    assert (low, high) == pytest.approx(student, abs=0.1 * (high - low))
    assert estimate(resampled_means(values + 1) - resampled_means(values)) == pytest.approx((1, 1, 1))


@pytest.mark.parametrize(
    ("centre", "verdict"), [(0.3, "holds"), (0.5, "undecided"), (0.7, "**does not hold**")]
)
def test_a_verdict_needs_the_whole_interval(centre, verdict):
    resamples = xr.DataArray(centre + np.linspace(-0.1, 0.1, 101), dims="resample")
    assert Claim("", "", resamples, CLOSE).verdict() == verdict


def test_best_position_at_an_edge_is_the_edge():
    rates = xr.DataArray(
        [[3, 2, 0.5], [1, 2, 1]], {"relay_position": [0.1, 0.2, 0.3]}, ("resample", "relay_position")
    )
    np.testing.assert_allclose(best_position(rates), [0.1, 0.2])


def test_effort_counts_the_solvers_iterations():
    measured = effort.measure([4], 20, ["hungarian+equal"]).squeeze()
    assert (measured.iterations == 5 + 1).all()  # N + 1 splits, and one step for the powers
    assert 0 < measured.seconds < np.inf
