"""Real PyTorch tensors, on the CPU."""

import numpy as np
import pytest

import marc_jax as mj
from marc_jax.io import from_sionna
from tests.support import FIELDS

torch = pytest.importorskip("torch", reason="needs the interop extra: make test-interop")
pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore:ComplexHalf support", "ignore:Sparse .*:UserWarning"),
]

VALUES = np.float32([[1, 2, 0, 4], [0.5, 6, 7, 8]])
REAL = {
    "requires_grad": lambda x: x.requires_grad_() * 1,
    "parameter": torch.nn.Parameter,
    "negated view": lambda x: torch.complex(x, -x).conj().imag,
    "bfloat16": lambda x: x.bfloat16().requires_grad_(),
    "half": lambda x: x.half(),
    "float8": lambda x: x.to(torch.float8_e4m3fn),
    "sparse": lambda x: x.to_sparse(),
    "rows": lambda x: list(x.bfloat16().requires_grad_()),
    "entries": lambda x: [tuple(row) for row in x.requires_grad_()],
}


@pytest.mark.parametrize("awkward", REAL.values(), ids=REAL)
def test_real_tensors_keep_their_values(awkward):
    gain = awkward(torch.tensor(VALUES))
    budget = torch.tensor(2.0, requires_grad=True)
    problem = mj.Problem(gain, gain, VALUES[0], [budget, 2 * budget], budget)
    np.testing.assert_array_equal(problem.gain_sr, VALUES, strict=True)
    np.testing.assert_array_equal(problem.source_budget, [2, 4])
    np.testing.assert_allclose(mj.rate("direct", gain, 0, 0), mj.rate("direct", VALUES, 0, 0))


@pytest.mark.parametrize("precision", [torch.complex32, torch.complex64, torch.complex128])
def test_conjugated_coefficients(precision):
    h = torch.tensor(VALUES * (1 + 2j)).to(precision).requires_grad_().conj()
    problem = mj.Problem.from_coefficients(h, h, h[0], torch.tensor(0.5), 1, 1)
    np.testing.assert_allclose(problem.gain_sd, 10 * VALUES**2, rtol=1e-6)
    assert problem.gain_sd.dtype == (np.float64 if precision == torch.complex128 else np.float32)


def test_a_pair_of_tensors_and_a_tensor_of_sources():
    part = torch.arange(24.0).reshape(2, 1, 3, 1, 1, 4).bfloat16().requires_grad_()
    nodes = {"destination": 0, "relay_rx": 1, "relay_tx": 2, "sources": torch.tensor([1, 0])}
    problem = from_sionna((part, 2 * part), **nodes, noise_power=1, source_budget=1, relay_budget=1)
    np.testing.assert_allclose(problem.gain_sd[0], 5 * np.array([[4, 5, 6, 7], [0, 1, 2, 3]]) ** 2)


def test_a_refilled_tensor_leaves_the_problem_alone():
    gain = torch.ones(2, 4)
    problem = mj.Problem(gain, gain, gain[0], gain[:, 0], gain[0, 0], gain[:, 1])
    gain.zero_()
    assert all((getattr(problem, name) == 1).all() for name in FIELDS)


def test_a_tensor_without_values_is_refused_by_name():
    with pytest.raises(ValueError, match="gain_sr, a Tensor, cannot be read.*meta"):
        mj.Problem(VALUES, torch.ones(2, 4, device="meta"), VALUES[0], 1, 1)
