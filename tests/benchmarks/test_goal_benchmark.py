import dataclasses
import importlib

import numpy as np
import pytest

import marc_jax as mj
from benchmarks import comparisons, goal_comparisons, measure_goals, plan, report, run
from marc_jax.model.goals import GOALS, get_goal
from tests.support import reference


@pytest.mark.parametrize("draws", [(0, 3, 4), pytest.param((1, 2, 5, 6, 7, 8, 9), marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", GOALS)
def test_scip_reaches_the_reference_optimum_or_finds_that_there_is_none(name, draws):
    pytest.importorskip("pyscipopt", reason="needs the bench extra")
    scip = importlib.import_module("benchmarks.peers.scip_goals")
    problem, data = reference("goals_adf")
    problem = dataclasses.replace(problem, min_rate=data["min_rate"], total_budget=data["total_budget"])
    goal = get_goal(name, 2.0 if name == "energy-efficiency" else None)
    for index in draws:
        one, best = measure_goals.realisation(problem, index), data[f"best_{name}"][index]
        outcome = scip.solve(one, goal, seconds=600)
        assert not outcome.hit_limit and (outcome.allocation is None) == np.isnan(best)
        if outcome.allocation is not None:
            found = measure_goals.score(one, goal, *outcome.allocation)
            assert found["feasible"]
            assert [found["objective"], outcome.bound] == pytest.approx([best, best], rel=2e-4)


@pytest.mark.parametrize(
    ("limits", "excess"),
    [
        ({}, 0),
        ({"source_budget": 0.75}, 0.25),
        ({"relay_budget": 0.5}, 0.5),
        ({"total_budget": 3.0}, 0.25),
        ({"min_rate": 1.0}, 0.75),
    ],
)
def test_a_peers_allocation_is_held_to_every_limit(limits, excess):
    # Each source has one subcarrier at an SNR of 1, so a rate of 1/8; the last has two.
    gains, budgets = np.ones((1, 3, 4)), {"source_budget": 1.0, "relay_budget": 1.0}
    gains[0, 2] = 2
    problem = mj.Problem(gains, gains, gains[:, 0], **budgets | limits)
    if "min_rate" in limits:
        problem = dataclasses.replace(problem, min_rate=np.array([[0, 0, 1.0]]))
    allocation = np.array([0, 1, 2, 2]), np.array([1, 1, 0.5, 0.5]), np.full(4, 0.25)
    found = measure_goals.score(problem, mj.EnergyEfficiency(1.0), *allocation)
    assert found == pytest.approx({"objective": 0.1, "excess": excess, "feasible": not excess})


def test_scip_follows_the_run_that_gives_it_the_demands_and_can_be_left_out():
    steps = [step.name for step in run.steps(["goals"], plan.FULL, "cpu", False)]
    assert steps == [f"goals, {what} on {name}" for name in plan.GOAL_SETS for what in ("af", "adf", "scip")]
    assert not any(step.peer for step in run.steps(["goals"], plan.FULL._replace(scip_draws=0), "cpu", False))


def ours(task, per_second=100, **changes):
    record = {"set": "cell_8", "protocol": "adf", "task": task, "dtype": "float32", "batch": 4, "cores": 1}
    record |= {"gap": 1e-4, "worst_gap": 1e-3, "feasible": 0.75, "compile_seconds": None}
    record |= {"objectives": [2, None, 2, 2], "bounds": [2.5] * 4, "proven_infeasible": [False] * 4}
    return {f"cell_8-adf-{task}": record | {"per_second": per_second} | changes}


def answer(objective, **changes):
    draw = {"objective": objective, "bound": 2.0, "seconds": 3, "hit_limit": False}
    return draw | ({} if objective is None else {"feasible": True, "excess": 0}) | changes


def test_the_report_compares_only_feasible_answers_and_counts_the_others():
    draws = [answer(1.5), answer(1.0), answer(9.0, feasible=False), answer(None, seconds=5, hit_limit=True)]
    results = run.run_steps([]) | {
        "quick": False,
        "machine": {"processor": "any", "cores": 2, "device": "cpu"},
        "goals": ours("sum-rate") | ours("max-min", 25),
        "goal_peers": {"cell_8-adf-max-min": {"time_limit": 5, "draws": draws}},
    }
    text = report.markdown(results | comparisons.compare(results))
    assert "| `cell_8` | adf | max-min | float32 | 4 | 40.00 | 4.0× | 1.0e-04 | 1.0e-03 | 75.0% |" in text
    assert "| `cell_8` | max-min | 4 | 40.00 | 3,500 | 0.75000 | 3.8e-01 | 1 | 1 | 1 | 0 |" in text


@pytest.mark.parametrize(
    ("task", "objective", "proven_infeasible", "count"),
    [
        ("max-min", 2.4, False, 0),
        ("max-min", 2.501, False, 1),
        ("max-min", 2.4, True, 1),
        ("min-power with demands", 2.499, False, 1),
        ("min-power with demands", 2.6, False, 0),
    ],
)
def test_a_feasible_answer_beyond_our_bound_is_counted(task, objective, proven_infeasible, count):
    peers = {f"cell_8-adf-{task}": {"time_limit": 5, "draws": [answer(objective)]}}
    (race,) = goal_comparisons.races(ours(task, proven_infeasible=[proven_infeasible]), peers)
    assert race["beyond_our_bound"] == count
