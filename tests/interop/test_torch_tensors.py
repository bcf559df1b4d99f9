"""Tensors of every layout and precision, tensors that change, and bad ones."""

import copy
import pickle
import subprocess
import sys
import types

import jax
import numpy as np
import pytest
import xarray

import marc_jax as mj
from tests import support
from tests.interop.tensors import OWNER, arrays, assert_close, fields, mt, positive, scores, torch

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:ComplexHalf support", "ignore:Sparse .*:UserWarning"),
]

VIEWS = {
    "transposed": lambda x: x.T,
    "every other": lambda x: x[:, ::2],
    "expanded": lambda x: x[0].expand(3, 4),
    "unaligned": lambda x: x.flatten()[1:],
    "one column": lambda x: x[:1].T,
    "one entry": lambda x: x[1, 1],
    "empty": lambda x: x[:0],
    "negated": lambda x: torch.complex(x, -x).conj().imag,
    "one negated entry": lambda x: torch.complex(x, -x).conj().imag[0, 0],
    "sparse": lambda x: x.to_sparse(),
}


def direct(snr):
    return mt.rate("direct", snr, 0, 0)


def by_hand(snr):
    return torch.log2(1 + snr.to_dense()) / 2


def assert_same_with_gradient(result, expected, leaf, rtol=None):
    assert result.shape == expected.shape and result.dtype == expected.dtype
    assert_close(result, expected.detach(), rtol)
    ours, theirs = (torch.autograd.grad(x.sum(), leaf)[0] for x in (result, expected))
    assert ours.dtype == leaf.dtype
    assert_close(ours.double(), theirs.double(), rtol or (1e-5 if result.dtype == torch.float32 else None))


@pytest.mark.parametrize("view", VIEWS.values(), ids=VIEWS)
def test_any_layout(view, dtype):
    (leaf,) = positive((3, 4), dtype=dtype)
    assert_same_with_gradient(direct(view(leaf)), by_hand(view(leaf)), leaf)
    assert_close(direct(view(leaf.detach())), by_hand(view(leaf)).detach())


@pytest.mark.parametrize("precision", [torch.float16, torch.bfloat16])
def test_half_precision_is_computed_in_single(precision):
    leaf = torch.tensor([1.0, 3.0], dtype=precision, requires_grad=True)
    assert_same_with_gradient(direct(leaf), by_hand(leaf.float()), leaf, rtol=1e-6)
    h = torch.complex(leaf.half(), leaf.half())
    gain = mt.Problem.from_coefficients(h[None], h[None], h, 1, 1, 1).gain_rd
    assert gain.dtype == torch.float32 and gain.tolist() == [2, 18]


def test_precisions_mix_as_in_jax():
    (narrow,), (wide,) = positive((2,), dtype=np.float32), positive((2,), seed=1)
    result = mt.rate("ndf", narrow, 100, wide)
    assert_same_with_gradient(result, by_hand(narrow + wide), narrow, rtol=1e-6)
    problem = mt.Problem(*fields(dtype=np.float32)[:3], wide, 1)
    spent = mt.softmax_allocation(problem, 0, 0, 0).source_power.sum((0, -1))
    assert_same_with_gradient(spent, 2 * wide.float(), wide, rtol=1e-6)
    assert direct(3).item() == direct(torch.tensor(3)).item() == 1


def test_a_cotangent_without_memory():
    (leaf,) = positive((3,))
    direct(leaf).sgn().sum().backward()
    assert leaf.grad.tolist() == [0, 0, 0]


def test_float64_leaves_the_settings_of_a_fresh_process_alone():
    program = """if True:
        import math, sys, threading, jax, marc_jax
        assert "torch" not in sys.modules
        import torch, marc_jax.torch as mt
        settings = dict(jax.config.values)
        snr = torch.tensor(1e-60, dtype=torch.float64, requires_grad=True)
        problem = mt.Problem(snr.expand(1, 1), [[0.0]], [0.0], 1, 1)
        rate = mt.sum_rate(problem, "direct", [0], 1 + 1e-12, 0)
        thread = threading.Thread(target=rate.backward)
        thread.start(), thread.join()
        for value in (rate.item() * 1e60, snr.grad.item()):
            assert math.isclose(value, (1 + 1e-12) / math.log(4), rel_tol=1e-14)
        assert mt.solve(problem, "direct", "greedy+equal").objective.item() > 0
        assert problem.to_jax().gain_sd.item() == 1e-60
        assert jax.config.values == settings and jax.numpy.ones(1).dtype == "float32"
    """
    run = subprocess.run([sys.executable, "-W", "error::UserWarning", "-c", program], capture_output=True)
    assert run.returncode == 0, run.stderr.decode()


def test_a_plain_tensor_is_read_where_it_is():
    from marc_jax.torch.autograd import call

    tensor, seen = torch.ones(64), []
    result = call(lambda x: seen.append(x.unsafe_buffer_pointer()) or (x, x), {"x": tensor})
    assert seen == [tensor.data_ptr()] and len({x.data_ptr() for x in (tensor, *result)}) == 3


def test_a_large_tensor_may_be_refilled_at_once():
    snr = torch.empty(2**22)
    for _ in range(5):
        result = direct(snr.fill_(3))
        snr.zero_()
        assert (result - 1).abs().max() < 1e-6


@pytest.mark.parametrize("write", [lambda x: x, lambda x: x.data], ids=["seen", "unseen"])
def test_writes_before_the_backward_pass_change_no_gradient(write):
    def gradients(spoil):
        given, raw, buffer = fields(), scores(), np.ones(4)
        problem = mt.Problem(*given)
        allocation = mt.softmax_allocation(problem, *raw)
        rate = mt.relaxed_rate(problem, "af", *allocation[:2], buffer)
        loss = rate.sum()
        if spoil:
            buffer *= 3
            with torch.no_grad():
                for tensor in (*given, *raw, *allocation, rate):
                    write(tensor).mul_(3)
        return torch.autograd.grad(loss, [*given[:4], *raw[:2]])

    torch.testing.assert_close(gradients(spoil=True), gradients(spoil=False), rtol=0, atol=0)


def test_a_result_can_be_changed_in_place_within_the_graph():
    (leaf,) = positive((3,))
    assert_same_with_gradient(direct(leaf).mul_(2), 2 * by_hand(leaf), leaf)


@pytest.mark.parametrize(
    "budget", [lambda x: x, lambda x: x.expand(2, 2), lambda x: [x, x]], ids=["scalar", "view", "list"]
)
def test_a_problem_follows_the_optimiser(budget):
    level = torch.nn.Parameter(torch.tensor(1.0))
    problem = mt.Problem(*fields()[:3], budget(level), 1)
    optimiser = torch.optim.SGD([level], lr=0.25, maximize=True)
    for expected in (1, 2, 3):
        assert problem.source_budget.tolist() == [[expected] * 2] * 2
        spent = mt.softmax_allocation(problem, 0, 0, 0).source_power.sum()
        assert_close(spent, 4 * expected)
        optimiser.zero_grad()
        spent.backward()
        optimiser.step()
    level.data.fill_(-1)
    with pytest.raises(ValueError, match="source_budget.* is negative"):
        mt.softmax_allocation(problem, 0, 0, 0)


def test_gains_follow_their_coefficients():
    h = torch.nn.Parameter(torch.full((2, 4), 1j))
    problem = mt.Problem.from_coefficients(h, h, np.ones(4, np.float32), 0.25, 1, 1)
    h.data *= 2
    assert (problem.gain_sd == 16).all() and (problem.gain_rd == 4).all()


def test_to_and_from_jax_and_through_a_pickle():
    drawn = mj.Scenario(subcarriers=4, relays=3, block_size=2).sample(jax.random.key(0), 5)
    drawn = mj.Problem(*(getattr(drawn, name) for name in support.FIELDS), min_rate=0.5, block_size=2)
    problem = mt.Problem.from_jax(drawn)
    assert problem.total_budget is None and problem.min_rate.shape == (5, 2)
    for size in ("batch_shape", "sources", "subcarriers", "relays", "has_relay_axis", "blocks", "block_size"):
        assert getattr(problem, size) == getattr(drawn, size)
    copies = problem.to_jax(), pickle.loads(pickle.dumps(problem)).to_jax(), copy.deepcopy(problem).to_jax()
    problem.gain_sd.zero_()
    assert drawn.gain_sd.all() and not problem.to_jax().gain_sd.any()
    for back in copies:
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), back, drawn)


def test_a_field_given_as_a_number_can_be_asked_for_a_gradient():
    problem = mt.Problem(*arrays(fields()[:3]), 1, 1)
    problem.weights.requires_grad_()
    mt.relaxed_rate(problem, "af", 0.5, 1, 1).sum().backward()
    assert_close(problem.weights.grad, mj.relaxed_user_rates(problem.to_jax(), "af", 0.5, 1, 1))


BAD_CALLS = {
    "dB": lambda m, x: m.Problem(x([[1.0, -3.0]]), x([[1.0, 1.0]]), x([1.0, 1.0]), 1, 1),
    "shapes": lambda m, x: m.Problem(x([[1.0, 3.0]]), x([[1.0]]), x([1.0]), 1, 1),
    "complex": lambda m, x: m.Problem(x([[1j]]), x([[1.0]]), x([1.0]), 1, 1),
    "block size": lambda m, x: m.Problem(x([[1.0]]), x([[1.0]]), x([1.0]), 1, 1, block_size=0),
    "no noise": lambda m, x: m.Problem.from_coefficients(x([[1j]]), x([[1j]]), x([1j]), x(0.0), 1, 1),
    "NaN": lambda m, x: m.rate("af", x([1.0, np.nan]), 1, 1),
    "text": lambda m, x: m.rate("af", x(1.0), "1", 1),
    "nothing": lambda m, x: m.rate("af", x(1.0), None, 1),
    "ragged": lambda m, x: m.rate("af", x(1.0), [[1], [1, 2]], 1),
    "protocol": lambda m, x: m.rate("fa", x(1.0), 1, 1),
    "mixture": lambda m, x: m.rate("af+cf", x(1.0), 1, 1),
    "smoothing": lambda m, x: m.smooth_rate("ndf", 1, 1, 1, x(0.5)),
    "owner": lambda m, x: m.sum_rate(m.Problem(*arrays(fields())), "af", x([0, 1, 2**32, 0]), x(1.0), 1),
    "score": lambda m, x: m.softmax_allocation(m.Problem(*arrays(fields())), x(np.inf), 0, 0),
    "method": lambda m, x: m.solve(m.Problem(*arrays(fields()[:5]), x(1.0)), "af", "duel"),
    "goal": lambda m, x: m.optimal_rate(m.Problem(*arrays(fields()[:5]), x(1.0)), "af", goal="min-power"),
    "no problem": lambda m, x: m.optimal_rate("af", "af"),
}


@pytest.mark.parametrize("bad_call", BAD_CALLS.values(), ids=BAD_CALLS)
def test_errors_are_those_of_jax(bad_call):
    def leaf(values):
        tensor = torch.tensor(np.array(values))
        return tensor.requires_grad_(tensor.dtype != torch.int64)

    with pytest.raises((ValueError, TypeError)) as expected:
        bad_call(mj, np.array)
    with pytest.raises(expected.type) as found:
        bad_call(mt, leaf)
    assert str(found.value) == str(expected.value)


def test_named_axes_are_refused_rather_than_ignored():
    power = xarray.DataArray(np.ones((4, 2)), dims=("subcarrier", "realisation"))
    with pytest.raises(ValueError, match="source_power has named axes"):
        mt.sum_rate(mt.Problem(*fields()), "af", OWNER, power, 1)


def test_devices_that_jax_cannot_use():
    from marc_jax.torch.sharing import jax_device

    elsewhere = torch.ones(2, device="meta")
    with pytest.raises(ValueError, match="cannot read tensors on the device 'meta'"):
        mt.rate("af", elsewhere, torch.tensor(1.0), 1)
    with pytest.raises(ValueError, match="snr_sd is on meta, snr_sr is on cpu"):
        mt.rate("af", elsewhere, torch.ones(2), 1)
    with pytest.raises(ValueError, match=r"on cuda:99, but JAX has no such device.*marc-jax\[cuda\]"):
        jax_device(torch.device("cuda:99"))


def test_a_gpu_is_found_by_its_number(monkeypatch):
    from marc_jax.torch.sharing import jax_device

    cards = [types.SimpleNamespace(local_hardware_id=number) for number in (1, 3)]
    monkeypatch.setattr(jax, "local_devices", lambda backend=None: cards if backend == "gpu" else [])
    assert jax_device(torch.device("cuda:3")) is cards[1]
    with pytest.raises(ValueError, match="Add cpu to JAX_PLATFORMS"):
        jax_device(torch.device("cpu"))
