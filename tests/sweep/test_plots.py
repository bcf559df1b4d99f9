import numpy as np
import pytest

from marc_jax.sweep import plot_sweep
from marc_jax.sweep.summary import _cell
from tests.sweep.helpers import CONFIG, run, summary_rows


def test_curves_are_the_summarys_means_and_intervals_in_order(tmp_path, figures):
    run(tmp_path, CONFIG | {"axes": {"relay_position": [0.6, 0.3]}}, plots=True)
    (axes,) = figures["sum_rate"].axes
    line, _, (bars,) = axes.containers[0]
    rows = summary_rows(tmp_path)[1::-1]
    np.testing.assert_allclose(
        line.get_xydata(), [[float(r["relay_position"]), float(r["sum_rate_mean"])] for r in rows]
    )
    ends = [[float(row["sum_rate_low"]), float(row["sum_rate_high"])] for row in rows]
    np.testing.assert_allclose(np.array(bars.get_segments())[..., 1], ends)


def test_distributions_are_the_empirical_ones(tmp_path, figures):
    results = run(tmp_path)
    plot_sweep(tmp_path, distributions=True)
    rates, shares = figures["distribution"].axes[1].lines[0].get_data()
    values = results.sum_rate.values[0, 0, 1]
    np.testing.assert_allclose(shares[:-1], (values < rates[:-1, None]).mean(1))
    assert shares[-1] == 1


def test_other_axes_make_panels_and_pages(tmp_path, figures):
    axes = {"weights": [[1, 1], [1, 3]], "snr_db": range(13)}
    run(tmp_path, CONFIG | {"realisations": 20, "axes": axes}, plots=True)
    assert {name: len(figure.axes) for name, figure in figures.items()} == {"sum_rate": 2, "objective": 2}
    plot_sweep(tmp_path, x="weights")
    assert [len(figures[name].axes) for name in ("sum_rate", "sum_rate-2")] == [12, 1]
    with pytest.raises(ValueError, match="Did you mean 'snr_db'"):
        plot_sweep(tmp_path, x="snr")


def test_a_title_stays_text(tmp_path, figures):
    run(tmp_path, CONFIG | {"axes": {}, "title": "../$\\nonsense{$ \x1b[2J"}, plots=True)
    figure = figures.pop("sum_rate")
    figure.draw_without_rendering()
    assert figure.get_suptitle() == "../$\\nonsense{$ \\x1b[2J" and not figures


def test_cells_never_start_a_formula():
    assert [_cell(value) for value in ("=1+1", "@x", -5, "tdl-a")] == ["'=1+1", "'@x", "-5", "tdl-a"]
