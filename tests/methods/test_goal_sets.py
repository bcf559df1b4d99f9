"""Cells, and the OFDMA instances of Letchford, Ni and Zhong (doi:10.1007/s10107-020-01519-9)."""

import os
from pathlib import Path

import numpy as np
import pytest

import marc_jax as mj
from benchmarks.hard_sets import SETS
from tests.goal_support import check_proof, goal_of, problem_of
from tests.support import as_numpy

pytestmark = pytest.mark.slow
BUDGET, CIRCUIT_POWER, BANDWIDTH = 26, 10, 1.25
#: A set's instance, and the efficiency to reach there.
KNOWN = {"small": (0, 20.885), "users_4": (10, 97.26)}


def solved(problem, protocol, goal, circuit_power):
    solution = as_numpy(mj.solve(problem, protocol, goal=goal_of(goal, circuit_power)))
    check_proof(problem, protocol, goal, solution, circuit_power)
    return solution


def merged_efficiency(noise, demand):
    """The optimum for one user with the summed demand: the best water level, by bisection."""
    low, high = noise.min(-1), noise.max(-1) + BUDGET
    for _ in range(100):
        water = (low + high) / 2
        powers = np.maximum(water[:, None] - noise, 0)
        rate, power = BANDWIDTH * np.log2(1 + powers / noise).sum(-1), powers.sum(-1)
        efficiency = rate / (CIRCUIT_POWER + power)
        rises = (power < BUDGET) & ((rate < demand) | (BANDWIDTH / (np.log(2) * water) > efficiency))
        low, high = np.where(rises, water, low), np.where(rises, high, water)
    return efficiency


@pytest.mark.parametrize("name", ["small", "users_4", "users_6"])
def test_tied_users_come_close_to_the_bound_from_merging_them(name, dtype):
    if "MARC_JAX_LANCASTER" not in os.environ:
        pytest.skip("MARC_JAX_LANCASTER does not name a folder of the Lancaster instances")
    with np.load(Path(os.environ["MARC_JAX_LANCASTER"]) / f"{name}.npz") as file:
        noise, demand = file["noise"], file["demand"]
    unit, gains = 2 * BANDWIDTH * noise.shape[1], np.repeat(1 / noise[:, None], demand.shape[1], 1)
    fields = {"gain_sd": gains, "gain_sr": 0 * gains, "gain_rd": 0 * noise, "relay_budget": 0}
    problem = problem_of(fields, dtype, source_budget=BUDGET, total_budget=BUDGET, min_rate=demand / unit)
    solution = solved(problem, "direct", "energy-efficiency", CIRCUIT_POWER)
    efficiency, merged = solution.objective * unit, merged_efficiency(noise, demand.sum(-1))
    assert solution.feasible.all() and (efficiency <= merged * (1 + 1e-4)).all()
    # The published optimum of `small` is itself 3.9% below its merged bound.
    if name != "small":
        assert (1 - efficiency / merged).mean() <= 2e-3
    if name in KNOWN:
        index, target = KNOWN[name]
        assert efficiency[index] >= target


@pytest.mark.parametrize("protocol", ["af", "adf"])
@pytest.mark.parametrize(("name", "count"), [("cell_8", 32), ("cell_16", 8)])
def test_gaps_in_a_cell(name, count, protocol, dtype):
    fields = SETS[name](np.random.default_rng(7), count)
    problem = problem_of(fields, dtype)
    allowed = {"proportional-fair": 1e-3, "energy-efficiency": 1e-3, "max-min": 1e-2}
    solutions = {goal: solved(problem, protocol, goal, 1) for goal in allowed}
    demands = np.asarray(problem.weights) * solutions["max-min"].objective[:, None] / 2
    demanding = solved(problem_of(fields, dtype, min_rate=demands), protocol, "sum-rate", 1)
    assert demanding.feasible.mean() >= 0.99 and np.nanmean(demanding.gap) < 1e-2
    gaps = {goal: solution.gap.mean() for goal, solution in solutions.items()}
    assert all(gaps[goal] < allowed[goal] for goal in allowed), gaps


@pytest.mark.parametrize(
    ("name", "goal", "worst"),
    [
        ("cell_16_wide", "max-min", 1e-3),
        ("faint", "proportional-fair", 1e-3),
        # The prices stop short here; see "Where the gap stays open" in docs/goals.md.
        ("faint", "energy-efficiency", 2e-2),
    ],
)
def test_a_source_priced_just_behind_its_wall_still_gets_its_subcarrier(name, goal, worst, dtype):
    problem = problem_of(SETS[name](np.random.default_rng(5), 32), dtype)
    assert solved(problem, "adf", goal, 1).gap.max() < worst
