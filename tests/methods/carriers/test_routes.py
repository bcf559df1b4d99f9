"""`Random` and `Greedy` with several relays, resource blocks and mixtures."""

import jax
import numpy as np
import pytest
from scipy.stats import chisquare

from marc_jax.methods.carriers import base
from marc_jax.methods.carriers.greedy import Greedy
from marc_jax.methods.carriers.random import Random
from marc_jax.model.protocols import get_protocol
from marc_jax.model.resource_blocks import BlockSize
from marc_jax.model.scaling import Scaled
from tests.support import effective_snr

MIXTURE = "adf+cf+two-slot"


def draw(batch, relays, sources, subcarriers, size, dtype=np.float64):
    rng = np.random.default_rng(0)
    fields = (
        rng.exponential(size=(batch, sources, subcarriers)),
        rng.exponential(4, (batch, relays, sources, subcarriers)),
        rng.exponential(3, (batch, relays, subcarriers)),
        rng.uniform(0.6, 1, (batch, sources)),
    )
    return Scaled(*(field.astype(dtype) for field in fields), blocking=BlockSize(size))


def table(protocol, problem, i, power):
    """Realisation i's weighted rates `[K, N]`, by the best relay and protocol."""
    a, b, c, weights = (field[i].astype(float) for field in problem[:4])
    snr = effective_snr(protocol, a * power, b * power, len(c) * c[:, None])
    return weights[:, None] * np.log1p(snr.max(0))


def objective(protocol, problem, i, owner):
    rates = table(protocol, problem, i, owner.size / np.bincount(owner)[owner])
    return rates[owner, np.arange(owner.size)].sum()


def slow_greedy(protocol, problem, i):
    _, sources, subcarriers = problem.a.shape
    block = np.arange(subcarriers) // problem.block_size
    members = block == np.unique(block)[:, None]
    owner = (table(protocol, problem, i, sources) @ members.T).argmax(0)[block]
    history = [objective(protocol, problem, i, owner)]
    while True:
        moved = [np.where(member, k, owner) for k in range(sources) for member in members]
        values = [objective(protocol, problem, i, candidate) for candidate in moved]
        history.append(max(values))
        if history[-1] <= history[-2]:
            return owner, history
        owner = moved[np.argmax(values)]


@pytest.mark.parametrize("protocol", ["af", "two-slot", MIXTURE])
@pytest.mark.parametrize(
    "sizes", [(3, 2, 12, 1), (1, 3, 24, 3), (2, 4, 23, 3), (3, 2, 21, 4), (2, 3, 5, 5), (2, 1, 5, 2)], ids=str
)
def test_greedy_makes_the_block_moves_of_a_plain_search(protocol, sizes, dtype):
    problem = draw(5, *sizes, dtype)
    result = Greedy().assign(get_protocol(protocol), problem, None, True)
    assert result.owner.dtype == np.int32 and result.history.dtype == dtype and result.converged.all()
    for i in range(5):
        owner, history = slow_greedy(protocol, problem, i)
        np.testing.assert_array_equal(result.owner[i], owner)
        assert result.iterations[i] == len(history) - 1
        padded = np.pad(history, (0, result.history.shape[1] - len(history)), "edge")
        np.testing.assert_allclose(result.history[i], padded, rtol=2e-6 if dtype == np.float32 else 1e-13)


@pytest.mark.parametrize("method", [Greedy(), Random()], ids=["greedy", "random"])
def test_one_relay_and_one_protocol_give_the_plain_owners(method):
    routed, keys = draw(64, 1, 3, 50, 1), jax.random.split(jax.random.key(0), 64)
    plain = method.assign(get_protocol("cf"), routed._replace(b=routed.b[:, 0], c=routed.c[:, 0]), keys, True)
    result = method.assign(get_protocol("cf+cf"), routed, keys, True)
    np.testing.assert_array_equal(result.owner, plain.owner)
    np.testing.assert_allclose(result.history, plain.history, rtol=1e-13)


def test_greedy_shares_a_flat_5g_carrier_evenly_and_stops():
    problem = jax.tree.map(np.ones_like, draw(1, 3, 16, 3276, 12, np.float32))
    result = Greedy().assign(get_protocol(MIXTURE), problem, None, False)
    counts = np.bincount(result.owner[0]) // 12
    assert result.converged.all() and set(counts) == {17, 18}
    assert result.iterations[0] - 1 == 273 - counts[0]


def test_a_nan_and_zeros_leave_other_realisations_alone(monkeypatch):
    problem, protocol = draw(7, 2, 3, 14, 3), get_protocol(MIXTURE)
    clean = Greedy().assign(protocol, problem, None, False)
    problem.b[0, 1, 2, 3], problem.c[1, 0, 13] = np.nan, np.inf
    problem.a[2], problem.b[2] = 0, 0
    monkeypatch.setattr(base, "BLOCK_GAINS", 4 * problem.b[0].size)
    result = Greedy().assign(protocol, problem, None, False)
    assert np.isin(result.owner, range(3)).all()
    np.testing.assert_array_equal(result.owner[3:], clean.owner[3:])
    assert Greedy().assign(protocol, draw(0, 2, 3, 14, 3), None, True).owner.shape == (0, 14)


def test_random_draws_one_uniform_owner_for_each_block():
    problem, keys = draw(64, 2, 3, 149, 3), jax.random.split(jax.random.key(0), 64)
    result = Random().assign(get_protocol(MIXTURE), problem, keys, True)
    np.testing.assert_array_equal(result.owner, result.owner[:, np.arange(149) // 3 * 3])
    neighbours = 3 * result.owner[:, ::6] + result.owner[:, 3::6]
    assert chisquare(np.bincount(neighbours.ravel(), minlength=9)).pvalue > 0.01
    expected = [objective(MIXTURE, problem, i, owner) for i, owner in enumerate(result.owner)]
    np.testing.assert_allclose(result.history, np.transpose([expected, expected]), rtol=1e-13)
