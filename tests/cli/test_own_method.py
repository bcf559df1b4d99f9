"""A user's function in `marc-jax solve`."""

import hashlib
import json
from pathlib import Path

import numpy as np
import pytest

import marc_jax as mj
from marc_jax.io import load_solution
from tests.io.files import arrays
from tests.support import user_rates

MODULE = """import numpy as np
def Pick(problem, protocol, key, Spoil=0):
    power = np.full((len(key), 4), 0.01)
    power[:Spoil], power[1:Spoil] = 1e6, np.nan
    return problem.gain_sd.argmax(1), power, 0
def broken(problem, protocol, key):
    return {}["gain"]
"""
OWN = "problem.npz --no-bound --method mine:Pick"


@pytest.fixture(autouse=True)
def module(run):
    Path("mine.py").write_text(MODULE)


@pytest.mark.costly
def test_infeasible_draws_are_counted_and_left_out(run):
    table, _ = run(f"{OWN} --option Spoil=3 --seed 4 --out result.npz")
    problem, power = mj.Problem(**arrays((8,), 2, 4)), np.full((8, 4), 0.01)
    rates = user_rates(problem, "af", problem.gain_sd.argmax(1), power, 0 * power).sum(-1)
    assert float(table["sum rate"].split()[0]) == pytest.approx(rates[3:].mean(), rel=1e-5)
    assert (table["method"], table["infeasible"]) == ("mine:Pick", "3 of 8")
    assert table["causes"].startswith("2 with a negative or NaN") and "1 with an overspent" in table["causes"]
    assert table["means cover"] == "only the feasible realisations, 5 of 8"
    assert load_solution("result.npz").feasible.tolist() == [False] * 3 + [True] * 5
    with np.load("result.npz") as file:
        assert json.loads(str(file["method_code"])) == {
            "mine.py": hashlib.sha256(MODULE.encode()).hexdigest()
        }


@pytest.mark.costly
def test_no_mean_is_shown_if_nothing_is_valid(run):
    table, _ = run(f"{OWN} --option Spoil=8")
    assert table["infeasible"] == "8 of 8" and "sum rate" not in table


@pytest.mark.slow
def test_a_pair_with_demands_and_a_picture(run):
    table, _ = run(f"{OWN}+equal --min-rate 9 --plot picture.png")
    assert table["causes"] == "8 with a missed demand" and "does not pursue" in table["goal"]
    table, error = run(f"{OWN} --option Spoil=3 --min-rate 9 --plot picture.png --plot-index 1", 1)
    assert "realisation 1 cannot be drawn" in error and "nan" not in table["shortfall"]


@pytest.mark.slow
def test_the_gap_is_to_duals_bound(run):
    table, _ = run("problem.npz --protocol direct --method mine:Pick --option Spoil=3 --out result.npz")
    with np.load("result.npz") as file:
        gap = 100 * (1 - file["objective"] / file["global_bound"])[3:]
    assert table["gap to bound"] == f"mean {gap.mean():.3g}%, worst {gap.max():.3g}%"


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("--method mine:broken", "the method 'mine:broken' raised KeyError: 'gain' ("),
        ("--method yours:Pick", "needs the module 'yours'"),
        ("--method mine:Pick --option spoil=1", "choose from Spoil"),
        ("--method mine:Pick --history --out result.npz", "--history does not apply"),
    ],
)
def test_an_error_is_one_line(run, arguments, cause):
    table, error = run(f"problem.npz --device cpu {arguments}", 1)
    assert not table and error.startswith("error: ") and cause in error and error.count("\n") == 1
