import dataclasses
import pickle

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.release.stored import each_entry, each_release, read_json
from tests.support import check_solution, each


def stored_objects(release):
    return pickle.loads((release / "objects.pickle").read_bytes())


def check_whole(value, expected):
    if isinstance(expected, dict) and "class" in expected:
        assert type(value).__name__ == expected["class"]
        for name, field in expected["fields"].items():
            check_whole(getattr(value, name), field)
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(np.asarray(value), expected, strict=True)
    else:
        assert value == expected and type(value) is type(expected)


@each_entry(stored_objects)
def test_a_pickle_opens_whole(name, released):
    pickled, expected = released
    value = pickle.loads(pickled)
    check_whole(value, expected)
    # These read every field, so one that is newer than the pickle needs a default on its class.
    assert repr(value).startswith(expected["class"])
    check_whole(value._replace() if isinstance(value, tuple) else dataclasses.replace(value), expected)
    assert jax.tree.structure(pickle.loads(pickle.dumps(value))) == jax.tree.structure(value)


@each_release
def test_every_public_class_is_pickled(release):
    names = read_json(release / "interface.json")["names"]
    classes = {name.rpartition(".")[2] for name, entry in names.items() if "fields" in entry}
    assert {expected["class"] for _, expected in stored_objects(release).values()} == classes


@each_release
def test_an_unpickled_problem_is_one_without_limits_and_can_take_them(release):
    objects = stored_objects(release)
    problem, solution = (pickle.loads(objects[name][0]) for name in ("problem", "dual solution"))
    assert problem.min_rate is problem.total_budget is solution.lower_bound is None
    assert jax.tree.structure(problem) == jax.tree.structure(mj.Problem(*jax.tree.leaves(problem)))
    assert (dataclasses.replace(problem, min_rate=0.5).min_rate == 0.5).all()


@each_release
def test_unpickled_objects_work_together(release):
    old = {name: pickle.loads(pickled) for name, (pickled, _) in stored_objects(release).items()}
    problem = old["problem"]
    assert len(jax.tree.leaves(problem)) == 6
    for solution in (old["dual solution"], old["two-stage solution"]):
        check_solution(problem, "af", jax.tree.map(np.asarray, solution))
    solution = mj.solve(problem, "af", mj.TwoStage(old["hungarian"], old["equal"]))
    check_solution(problem, "af", solution)
    assert (solution.objective <= old["dual solution"].upper_bound).all()
    assert old["two-stage"] == mj.TwoStage(old["greedy"], old["separate"])
    fresh = mj.Scenario(**read_json(release / "scenarios.json")["dropped"])
    assert old["scenario"] == fresh and hash(old["scenario"]) == hash(fresh)
    assert jax.tree.structure(old["scenario"]) == jax.tree.structure(fresh)


@each_release
@pytest.mark.parametrize("method", each(["dual", "exhaustive", "gradient", "two-stage"], ["two-stage"]))
def test_an_unpickled_method_solves(release, method):
    objects = stored_objects(release)
    problem, best, chosen = (pickle.loads(objects[name][0]) for name in ("problem", "dual solution", method))
    solution = mj.solve(problem, "af", chosen)
    check_solution(problem, "af", solution)
    assert (solution.objective > 0).all() and (solution.objective <= best.upper_bound).all()
