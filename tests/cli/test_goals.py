"""Goals and limits in `marc-jax solve`, mostly on the compilation that `test_solve_command.py` uses."""

import dataclasses

import h5py
import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.cli import proof
from marc_jax.cli.goals import feasibility_rows
from marc_jax.cli.picture import draw_allocation
from marc_jax.cli.table import result_rows
from marc_jax.io import load_solution
from marc_jax.io.precision import in_precision
from marc_jax.model.goals import MinPower
from tests.io.files import arrays, assert_holds, limits, write
from tests.support import user_rates

BASELINE = "--protocol direct --method greedy+equal"
VALUES = arrays((8,), 2, 4)
LIMITS = {"min_rate": [0.22, 0.2], "total_budget": 4}
LIMIT_FLAGS = "--min-rate 0.22,0.2 --total-budget 4"


def number(text):
    return pytest.approx(float(text.split()[0]), rel=1e-5)


def rates_and_power(problem, solution, protocol="direct"):
    p, q = solution.source_power, solution.relay_power
    return user_rates(problem, protocol, solution.owner, p, q), (p + q).sum(-1)


def test_a_files_limits_are_announced_kept_and_recorded(run, tmp_path):
    write(tmp_path, "v7", VALUES | LIMITS)
    flags = "--goal energy-efficiency --circuit-power 0.5 --no-bound --out result.npz"
    table, err = run(f"problem.mat {BASELINE} {flags}")
    assert "read min_rate and total_budget from problem.mat" in err
    solution = load_solution("result.npz")
    rates, power = rates_and_power(mj.Problem(**VALUES), solution)
    met = (rates >= LIMITS["min_rate"]).all(-1)
    assert 1 < met.sum() < 7 and solution.feasible.tolist() == met.tolist()
    assert power.max() == pytest.approx(4)
    assert table["goal"].startswith("energy-efficiency, circuit power 0.5 (greedy+equal is scored")
    assert (table["min rate"], table["total budget"]) == ("0.2 to 0.22 bit/s/Hz", "4")
    assert table["infeasible"] == f"{(~met).sum()} of 8" and "not known" in table["proven infeasible"]
    assert table["means cover"] == f"only the feasible realisations, {met.sum()} of 8"
    efficiency = (VALUES["weights"] * rates).sum(-1) / (0.5 + power)
    means = {
        "sum rate": rates.sum(-1),
        "source 1": rates[:, 1],
        "total power": power,
        "objective": efficiency,
    }
    for label, values in means.items():
        assert values[met].mean() == number(table[label]), label
    lack = 100 * (1 - rates / LIMITS["min_rate"]).max(-1)[~met]
    assert table["shortfall"].startswith(f"mean {lack.mean():.3g}%, worst {lack.max():.3g}%")
    with np.load("result.npz") as file:
        assert (file["goal"], file["circuit_power"]) == ("energy-efficiency", 0.5)
        assert all((file[name] == value).all() for name, value in LIMITS.items())


def test_flags_replace_or_leave_out_a_files_limits(run, tmp_path):
    write(tmp_path, "npz", VALUES | LIMITS)
    flags = f"problem.npz {BASELINE} --no-bound --goal energy-efficiency --circuit-power 0.5"
    table, err = run(f"{flags} --min-rate 50")
    assert "read total_budget from" in err and table["infeasible"] == "8 of 8"
    assert "none is feasible" in table["means cover"] and "source 0" in table and "objective" not in table
    table, err = run(f"problem.npz {BASELINE} --no-bound --ignore-limits")
    assert "read" not in err and not table.keys() & {"min rate", "total budget", "infeasible"}


def test_a_scenario_takes_limits_and_a_baseline_is_held_to_duals_proofs(run, monkeypatch):
    def stand_in_for_dual(problem, protocol, goal, **_):
        solution = mj.solve(problem, protocol, "greedy+equal", goal=goal)
        proven = np.array(~solution.feasible)
        proven[proven.argmax()] = False
        bound = np.where(proven, np.nan, 0.75 * solution.objective)
        return dataclasses.replace(solution, feasible=~proven, proven_infeasible=proven, lower_bound=bound)

    monkeypatch.setattr(proof, "solve", stand_in_for_dual)
    flags = "--realisations 8 --precision float64 --goal min-power --out result.npz"
    table, err = run(f"{BASELINE} {LIMIT_FLAGS} {flags}")
    problem = mj.Scenario().sample(jax.random.key(0), 8, dtype=np.float64)
    rates, power = rates_and_power(problem, load_solution("result.npz"))
    missed = int((rates < LIMITS["min_rate"]).any(-1).sum())
    assert 1 < missed < 8 and "read" not in err and power == pytest.approx(4)
    assert table["proven infeasible"] == f"{missed - 1} of those {missed}; dual meets the demands in 1"
    assert (number(table["objective"]), number(table["lower bound"])) == (4, 3)
    assert table["gap to bound"] == "mean 25%, worst 25%" and "upper bound" not in table
    with np.load("result.npz") as file:
        assert file["global_proven_infeasible"].sum() == np.isnan(file["global_bound"]).sum() == missed - 1


@pytest.mark.costly
def test_dual_proves_the_least_power_and_what_cannot_be_met(run, tmp_path):
    values = arrays((8,), 3, 4)
    write(tmp_path, "npz", values | {"min_rate": np.repeat([0.05, 50], [5, 3])[:, None]})
    table, _ = run("problem.npz --protocol adf --goal min-power --out result.mat")
    solution = load_solution("result.mat")
    rates, power = rates_and_power(mj.Problem(**values), solution, "adf")
    assert table["goal"] == "min-power" and solution.upper_bound is None
    assert (table["infeasible"], table["proven infeasible"]) == ("3 of 8", "3 of those 3")
    assert rates[:5].min() >= 0.05 * (1 - 1e-9) and power[:5].mean() == number(table["objective"])
    assert solution.lower_bound[:5].mean() == number(table["lower bound"])
    assert table["gap to bound"].startswith(f"mean {100 * solution.gap[:5].mean():.3g}%")


def test_a_change_of_precision_keeps_the_limits():
    values = VALUES | limits((8,))
    problem = in_precision(mj.Problem(**values), "float32")
    assert_holds(problem, values, rtol=1e-7)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(problem)} == {"float32"}


def narrow_miss():
    """One realisation, in which source 1 misses its demand by a millionth."""
    problem = mj.Problem(np.ones((3, 3)), np.ones((3, 3)), np.ones(3), 1, 1, min_rate=[0.1, 0.2, 0])
    rates, one = np.array([0.1, 0.2 * (1 - 1e-6), 0.3]), np.float64(1)
    allocation = np.arange(3), *np.ones((2, 3)), rates, rates.sum(), one, np.True_, np.int32(1)
    return problem, mj.Solution(*allocation, feasible=np.False_, proven_infeasible=np.True_)


def test_a_narrow_miss_shows_and_a_proof_for_some_owners_is_not_one_for_all():
    problem, solution = narrow_miss()
    rows = dict(feasibility_rows(problem, solution, None) + result_rows(problem, solution, 0.5, MinPower()))
    assert rows["infeasible"] == "1 of 1" and rows["shortfall"].startswith("mean 0.0001%")
    assert rows["proven infeasible"] == "1 of those 1, but only with this method's owners"
    assert not rows.keys() & {"objective", "lower bound", "gap to bound"}


def test_a_demand_met_only_within_the_leeway_has_no_gap():
    _, solution = narrow_miss()
    assert proof.Proof(np.nan, np.True_, np.False_).bound_on(solution) == solution.objective
    assert np.isnan(proof.Proof(np.nan, np.False_, np.True_).bound_on(solution))


def test_the_picture_shows_rates_against_demands():
    problem, solution = narrow_miss()
    figure = draw_allocation(problem, solution, "af", "dual", 0, MinPower())
    bars, *lines = figure.axes[-1].collections
    assert [bar.vertices[:, 1].max() for bar in bars.get_paths()] == solution.user_rates.tolist()
    middles = {line.get_label(): np.mean(line.get_segments(), 1).round(9).tolist() for line in lines}
    assert middles == {"demand met": [[0, 0.1]], "demand missed": [[1, 0.2]]}
    assert "infeasible" in figure.get_suptitle() and "min-power" in figure.get_suptitle()


def test_a_goal_that_adds_powers_needs_them_in_one_unit(run, tmp_path):
    with h5py.File(write(tmp_path, "h5", VALUES), "r+") as file:
        for name, units in zip(VALUES, ["1/mW", "1/mW", "1/W", "mW", "W"], strict=False):
            file[name].attrs["units"] = units
    assert "sum rate" in run(f"problem.h5 {BASELINE} --no-bound")[0]
    assert "in one unit" in run("problem.h5 --goal min-power --min-rate 0.1", status=1)[1]
