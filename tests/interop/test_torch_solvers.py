"""The solvers and the optimum's gradient on tensors, the manual's page and the example."""

import importlib

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests import support, test_docs
from tests.interop.tensors import OWNER, arrays, assert_close, fields, mt, positive, torch

pytestmark = pytest.mark.slow
COTANGENT = [2.0, -0.5]


def assert_gradients_equal_jax(given, protocol, goal="sum-rate", block_size=1):
    """`given` holds the six fields, and then any `min_rate` and `total_budget`."""

    def optimum(module, values):
        limits = dict(zip(("min_rate", "total_budget"), values[6:], strict=False))
        return module.optimal_rate(
            module.Problem(*values[:6], **limits, block_size=block_size), protocol, goal=goal
        )

    expected, pull = jax.vjp(lambda values: optimum(mj, values), arrays(given))
    value = optimum(mt, given)
    value.backward(torch.tensor(COTANGENT, dtype=value.dtype))
    assert value.dtype == given[0].dtype
    assert_close(value, expected)
    for leaf, gradient in zip(given, pull(np.array(COTANGENT, expected.dtype))[0], strict=True):
        assert_close(leaf.grad, gradient)
    return value


@pytest.mark.parametrize("method", ["dual", "random+equal", mj.TwoStage(mj.Greedy(), mj.Equal())], ids=str)
def test_a_solution_is_that_of_jax_in_tensors_of_its_own(method, dtype):
    given, options = fields(dtype=dtype), {"key": jax.random.key(0), "devices": jax.devices("cpu")}
    solution = mt.solve(mt.Problem(*given), "af", method, **options)
    expected = mj.solve(mj.Problem(*arrays(given)), "af", method, **options)
    assert isinstance(solution, mt.Solution) and solution.objective.dtype == given[0].dtype
    jax.tree.map(assert_close, solution, expected)
    support.check_solution(
        mj.Problem(*arrays(given)), "af", jax.tree.map(lambda x: x.detach().numpy(), solution)
    )
    tensors = jax.tree.leaves(solution)
    assert len({tensor.data_ptr() for tensor in tensors}) == len(tensors)


def test_the_optimums_gradient_equals_jax(dtype):
    given = fields(dtype=dtype)
    assert_gradients_equal_jax(given, "af")
    assert all(leaf.grad.any() for leaf in given)


@pytest.mark.parametrize("goal", ["max-min", "min-power", mj.EnergyEfficiency(2.0)], ids=str)
def test_the_optimums_gradient_equals_jax_under_goals_and_limits(goal):
    limits = [torch.tensor(np.array(x), requires_grad=True) for x in ([[0.14, 0.02], [9, 9]], 1.5)]
    value = assert_gradients_equal_jax([*fields(), *limits], "af", goal)
    assert value.isnan().tolist() == [False, True]
    assert any(limit.grad.any() for limit in limits) and not limits[0].grad[1].any()


def test_the_optimums_gradient_equals_jax_with_relays_blocks_and_a_mixture():
    assert_gradients_equal_jax(fields(relays=(2,)), "af+direct", block_size=2)


def test_the_optimums_gradient_matches_finite_differences():
    def optimum(*given):
        return mt.optimal_rate(mt.Problem(*given), "af", mj.Dual(tolerance=1e-10))

    assert torch.autograd.gradcheck(optimum, fields(), eps=1e-4)


def test_the_optimum_is_solved_once_and_compiled_once(monkeypatch, compilations):
    front_door, solves, given = importlib.import_module("marc_jax.solve"), [], fields()
    problem = mt.Problem(*given)
    mt.optimal_rate(problem, "af").sum().backward()
    compilations.clear()
    monkeypatch.setattr(front_door, "solve", lambda *a, **k: solves.append(a) or mj.solve(*a, **k))
    value = mt.optimal_rate(problem, "af")
    loss = value.sum()
    for tensor in (*given, value):
        tensor.detach().mul_(3)
    for _ in range(2):
        again = torch.autograd.grad(loss, given, retain_graph=True)
        torch.testing.assert_close(again, [leaf.grad for leaf in given], rtol=0, atol=0)
    assert len(solves) == 1 and compilations == []


def test_a_second_derivative_of_the_optimum_is_refused():
    given = fields()
    (gradient,) = torch.autograd.grad(
        mt.optimal_rate(mt.Problem(*given), "af").sum(), given[3], create_graph=True
    )
    with pytest.raises(RuntimeError, match="first derivatives only"):
        (gradient + given[3]).sum().backward()


@pytest.mark.parametrize(
    "bound",
    [
        lambda problem: mt.upper_bound(problem, "af"),
        lambda problem: mt.solve(problem, "af").upper_bound,
        lambda problem: mt.evaluate(problem, "af", OWNER, 0.1, 0.1, bound=True).upper_bound,
    ],
    ids=["upper_bound", "solve", "evaluate"],
)
def test_a_solver_in_a_loss_is_refused_rather_than_taken_for_a_constant(bound):
    problem = mt.Problem(*fields())
    with pytest.raises(RuntimeError, match=r"cannot be differentiated.*torch\.no_grad"):
        (bound(problem) + problem.gain_sd.sum()).sum().backward()
    with torch.no_grad():
        constant, optimum = bound(problem), mt.optimal_rate(problem, "af")
    assert not constant.requires_grad and not optimum.requires_grad
    assert (optimum <= constant).all() and (constant < 1.001 * optimum).all()


def test_a_gap_is_differentiable_in_the_powers():
    problem, (power,) = mt.Problem(*arrays(fields())), positive((4,))
    solution = mt.evaluate(problem, "af", OWNER, power / 10, 0.1, bound=True)
    by_hand = 1 - mt.evaluate(problem, "af", OWNER, power / 10, 0.1).objective / solution.upper_bound.detach()
    ours, expected = (torch.autograd.grad(gap.sum(), power)[0] for gap in (solution.gap, by_hand))
    assert_close(ours, expected, rtol=1e-6)


def test_the_manuals_page_runs():
    assert len(test_docs.run_examples(test_docs.ROOT / "docs/torch.md")) > 2


def test_the_example_reaches_98_percent_of_the_bound(monkeypatch):
    from experiments.learning import torch_network

    def checked_rounding(problem, protocol, *allocation, rounded=mt.round_allocation):
        solution = rounded(problem, protocol, *allocation)
        support.check_solution(problem.to_jax(), protocol, jax.tree.map(np.asarray, solution))
        return solution

    monkeypatch.setattr(mt, "round_allocation", checked_rounding)
    percent = torch_network.main()
    assert percent["untrained network"] < percent["greedy+equal"] < 98 < percent["trained network"] < 100
