"""The tutorial runs as written, and its text agrees with what it finds."""

import csv

import pytest

from tests.tutorial import PAGE, follow


@pytest.mark.slow
def test_the_tutorial_gives_the_plot_and_the_distances_that_it_states(tmp_path, monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
    follow(tmp_path)
    assert (tmp_path / "compare" / "sum_rate.png").read_bytes().startswith(b"\x89PNG")
    with (tmp_path / "compare" / "summary.csv").open(encoding="utf-8") as file:
        rows = {row["method"]: row for row in csv.DictReader(file) if float(row["source_budget"]) == 23}
    assert all(float(row["infeasible_share"]) == 0 for row in rows.values())
    assert 0 < float(rows["dual"]["distance_mean"]) < 1e-4
    for method in ("mine:allocate", "mine:owners+joint", "greedy+separate"):
        assert f" {float(rows[method]['distance_mean']):.1%} " in PAGE.read_text(encoding="utf-8")
