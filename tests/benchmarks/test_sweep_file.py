import json
import sys

import numpy as np
import pytest

from benchmarks import sweep_file
from marc_jax.io import load_problem


def test_the_file_has_the_size_and_the_levels_asked_for(tmp_path, monkeypatch):
    monkeypatch.setattr(sweep_file, "_PIECE_BYTES", 100_000)
    path = tmp_path / "channels.h5"
    count = sweep_file.write_channels(path, 2**-10, 3, 16)
    problem = load_problem(path, noise_power=1, source_budget=1, relay_budget=1)
    assert problem.gain_sd.shape == (count, 3, 16) and 1 <= path.stat().st_size / 2**20 < 1.02
    means = [gain.mean() for gain in (problem.gain_sd, problem.gain_sr, problem.gain_rd)]
    np.testing.assert_allclose(means, list(sweep_file.LEVELS.values()), rtol=0.03)


@pytest.mark.costly
def test_a_small_run_reports_and_leaves_no_file(tmp_path, monkeypatch):
    options = ["--gib", "1e-4", "--subcarriers", "4", "--methods", "greedy+equal", "--out", str(tmp_path)]
    monkeypatch.setattr(sys, "argv", ["sweep_file", *options])
    sweep_file.main()
    (left,) = tmp_path.iterdir()
    report = json.loads(left.read_text())
    assert report["realisations"] == 672 and report["peak_memory_gib"] > 0.05
