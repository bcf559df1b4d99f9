"""Small problems as tensors, for the tests of `marc_jax.torch`. Importing this skips them without PyTorch."""

import numpy as np
import pytest

torch = pytest.importorskip("torch", reason="needs PyTorch: make test-interop")
mt = pytest.importorskip("marc_jax.torch")

BATCH, SOURCES, SUBCARRIERS = 2, 2, 4
PER_SOURCE, PER_SUBCARRIER = (BATCH, SOURCES, SUBCARRIERS), (BATCH, SUBCARRIERS)
OWNER = torch.tensor([0, 0, 1, 1])


def positive(*shapes, seed=0, dtype=np.float64):
    """Leaves of these shapes, between 0.5 and 2."""
    rng = np.random.default_rng(seed)
    return [torch.tensor(np.array(rng.uniform(0.5, 2, shape), dtype), requires_grad=True) for shape in shapes]


def fields(relays=(), dtype=np.float64):
    """The six arguments of a problem. The budgets and weights need broadcasting."""
    gains = PER_SOURCE, (BATCH, *relays, SOURCES, SUBCARRIERS), (BATCH, *relays, SUBCARRIERS)
    return positive(*gains, (SOURCES,), relays, (SOURCES,), dtype=dtype)


def scores(dtype=np.float64):
    return positive(PER_SOURCE, PER_SOURCE, PER_SUBCARRIER, seed=1, dtype=dtype)


def arrays(tensors):
    return [tensor.detach().numpy().copy() for tensor in tensors]


def assert_close(tensor, expected, rtol=None):
    rtol = rtol or (1e-5 if tensor.dtype == torch.float32 else 1e-11)
    np.testing.assert_allclose(tensor.detach().numpy(), np.asarray(expected), rtol=rtol)
