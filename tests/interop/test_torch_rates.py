"""The differentiable functions on tensors: values against NumPy, and gradients against finite differences."""

import dataclasses
import inspect

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests import support
from tests.interop.tensors import (
    OWNER,
    PER_SOURCE,
    PER_SUBCARRIER,
    arrays,
    assert_close,
    fields,
    mt,
    positive,
    scores,
    torch,
)

pytestmark = pytest.mark.slow
gradcheck, gradgradcheck = torch.autograd.gradcheck, torch.autograd.gradgradcheck
ROUTING = {"relay": torch.tensor([0, 1, 1, 0]), "protocol_index": torch.tensor([0, 1, 0, 1])}


def powers(dtype=np.float64):
    return positive(PER_SUBCARRIER, PER_SUBCARRIER, seed=2, dtype=dtype)


@pytest.mark.parametrize("name", [name for name in mt.__all__ if name not in ("Solution", "SoftAllocation")])
def test_arguments_are_those_of_jax(name):
    ours, theirs = (inspect.signature(getattr(module, name)).parameters.values() for module in (mt, mj))
    assert [(x.name, x.kind, x.default) for x in ours] == [(x.name, x.kind, x.default) for x in theirs]


@pytest.mark.parametrize("protocol", support.ALL_PROTOCOLS)
def test_values_follow_the_model(protocol, dtype):
    given, (p, q) = fields(dtype=dtype), powers(dtype)
    problem = mt.Problem(*given)
    expected = support.user_rates(mj.Problem(*arrays(given)), protocol, *arrays([OWNER, p, q]))
    share = torch.nn.functional.one_hot(OWNER).T
    snr = support.effective_snr(protocol, *arrays([p, q]), 2.0)
    for result, wanted in [
        (mt.user_rates(problem, protocol, OWNER, p, q), expected),
        (mt.sum_rate(problem, protocol, OWNER, p, q), expected.sum(-1)),
        (mt.evaluate(problem, protocol, OWNER, p, q).user_rates, expected),
        (mt.relaxed_rate(problem, protocol, share, p[:, None], q), expected @ arrays(given)[5]),
        (mt.rate(protocol, p, q, 2.0), np.log2(1 + snr) / 2),
    ]:
        assert result.dtype == p.dtype and result.requires_grad
        assert_close(result, wanted)


@pytest.mark.parametrize("protocol", support.ALL_PROTOCOLS)
def test_gradcheck_of_one_subcarrier(protocol):
    snrs = positive((2, 3), (3,), ())
    assert gradcheck(lambda *snrs: mt.rate(protocol, *snrs), snrs)
    assert gradgradcheck(lambda *snrs: mt.rate(protocol, *snrs), snrs)


def test_gradcheck_in_the_smoothing_too():
    inputs = *positive((3,), (3,), (3,)), torch.tensor(0.2, dtype=torch.float64, requires_grad=True)
    assert gradcheck(lambda *inputs: mt.smooth_rate("adf", *inputs), inputs)


@pytest.mark.parametrize("function", ["sum_rate", "user_rates"])
def test_gradcheck_with_owners(function):
    def rates(p, q, *given):
        return getattr(mt, function)(mt.Problem(*given), "cf", OWNER, p, q)

    assert gradcheck(rates, (*powers(), *fields()))


@pytest.mark.parametrize("goal", ["sum-rate", "proportional-fair", mj.EnergyEfficiency(2.0)], ids=str)
def test_gradcheck_of_an_evaluation(goal):
    def objective(p, q, *given):
        return mt.evaluate(mt.Problem(*given), "af", OWNER, p, q, goal=goal).objective

    assert gradcheck(objective, (*powers(), *fields()))


@pytest.mark.parametrize("function", ["relaxed_rate", "relaxed_user_rates"])
def test_gradcheck_of_relaxed_rates(function):
    def rates(*inputs):
        return getattr(mt, function)(mt.Problem(*inputs[3:]), "ndf", *inputs[:3], smoothing=0.1)

    assert gradcheck(rates, (*scores(), *fields()))


@pytest.mark.parametrize("function", ["softmax_allocation", "projected_allocation"])
def test_gradcheck_of_the_maps(function):
    def allocation(*inputs):
        return getattr(mt, function)(mt.Problem(*inputs[3:]), *inputs[:3])

    assert isinstance(allocation(*scores(), *fields()), mt.SoftAllocation)
    assert gradcheck(allocation, (*scores(), *fields()))


def test_gradcheck_of_a_loss_with_relays_blocks_a_mixture_and_a_total():
    def loss(total, *inputs):
        problem = mt.Problem(*inputs[3:], total_budget=total, min_rate=0.1, block_size=2)
        allocation = mt.softmax_allocation(problem, *inputs[:3], relay=ROUTING["relay"])
        return mt.relaxed_rate(problem, "af+two-slot", *allocation, **ROUTING)

    inputs = *positive(()), *scores(), *fields(relays=(2,))
    assert gradcheck(loss, inputs)
    assert gradgradcheck(loss, inputs, fast_mode=True, check_undefined_grad=False)


def test_rounding_is_feasible_and_differentiable_in_the_powers():
    problem = mt.Problem(*fields(relays=(2,)), block_size=2)

    def rounded(*allocation):
        return mt.round_allocation(problem, "af+cf", *allocation, **ROUTING)

    solution = rounded(*scores())
    assert solution.owner.dtype == solution.relay.dtype == torch.int64 and solution.upper_bound is None
    on_host = jax.tree.map(lambda x: x.detach().numpy(), solution)
    narrow = {name: getattr(on_host, name).astype(np.int32) for name in ROUTING}
    support.check_solution(problem.to_jax(), "af+cf", dataclasses.replace(on_host, **narrow))
    assert gradcheck(lambda *allocation: rounded(*allocation).objective, scores())


def test_gradcheck_through_complex_coefficients():
    parts = arrays(positive(*[(2, *shape) for shape in (PER_SOURCE, PER_SOURCE, PER_SUBCARRIER)]))
    links = [torch.tensor(real - 1j * imaginary, requires_grad=True) for real, imaginary in parts]
    (noise,) = positive(())

    def rates(h_sd, h_sr, h_rd, noise):
        problem = mt.Problem.from_coefficients(h_sd.conj(), h_sr, h_rd, noise, 1, 1)
        return mt.sum_rate(problem, "af", OWNER, 0.5, 0.25)

    gain = mt.Problem.from_coefficients(*links, noise, 1, 1).gain_rd
    assert_close(gain, (parts[2] ** 2).sum(0) / noise.item())
    assert gradcheck(rates, (*links, noise))
    assert gradgradcheck(rates, (*links, noise), fast_mode=True, check_undefined_grad=False)


def test_zeros_and_kinks_have_the_derivatives_of_jax():
    snrs = np.array([[1.0, 0, 2, 0], [3, 0, 2, 1], [2, 0, 1, 0]])
    expected = jax.grad(lambda snrs: mj.rate("adf", *snrs).sum())(snrs)
    for function in (mt.rate, lambda *given: mt.smooth_rate(*given, 0.0)):
        leaf = torch.tensor(snrs, requires_grad=True)
        function("adf", *leaf).sum().backward()
        assert_close(leaf.grad, expected)


def test_third_derivatives_and_a_retained_graph():
    (snr,) = positive(())
    derivative = mt.rate("direct", snr, 0, 0)
    first, again = (torch.autograd.grad(derivative, snr, retain_graph=True)[0] for _ in range(2))
    assert first == again
    for factor, power in [(1, 1), (-1, 2), (2, 3)]:
        (derivative,) = torch.autograd.grad(derivative, snr, create_graph=True)
        assert_close(derivative, factor / (1 + snr.item()) ** power / np.log(4))


def test_no_graph_is_built_where_none_is_wanted():
    (snr,) = positive((3,))
    for mode in (torch.no_grad, torch.inference_mode):
        with mode():
            constant = mt.rate("af", snr, 1, 1)
        assert not constant.requires_grad
    assert gradcheck(lambda snr: mt.rate("af", snr, constant, 1), [snr])


def test_function_transforms_are_right_or_refused():
    (snr,) = positive(())

    def rate(snr):
        return mt.rate("direct", snr, 0, 0)

    assert_close(torch.func.grad(rate)(snr), 1 / (1 + snr.item()) / np.log(4))
    with pytest.raises(RuntimeError, match="vmap"):
        torch.func.vmap(rate)(snr[None])
    with pytest.raises(RuntimeError, match="jvp"):
        torch.func.jvp(rate, (snr,), (snr,))


# PyTorch hides this warning of its own, unless warnings are errors.
@pytest.mark.filterwarnings("ignore:The .grad attribute of a Tensor")
def test_a_whole_step_under_torch_compile():
    def step(*given):
        problem = mt.Problem(*given)
        rate = mt.sum_rate(problem, "af", OWNER, problem.source_budget[:, :1] / 2, 1)
        (rate.sum() / problem.sources).backward()
        return given[3].grad

    assert_close(torch.compile(step, backend="aot_eager")(*fields()), step(*fields()))


def test_training_steps_neither_compile_nor_trace_again(compilations, monkeypatch):
    def step(number):
        problem = mt.Problem(*fields()[:3], 1.0 + number, 1 + number)
        allocation = mt.softmax_allocation(problem, *scores())
        mt.relaxed_rate(problem, "adf", *allocation, smoothing=0.1 / number).sum().backward()

    step(1)
    compilations.clear()
    monkeypatch.delattr(jax, "vjp")
    step(2)
    assert compilations == []
