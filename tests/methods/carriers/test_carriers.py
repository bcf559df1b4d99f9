import itertools
import math

import jax
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment
from scipy.stats import chisquare

from marc_jax.methods.carriers import base
from marc_jax.methods.carriers.greedy import Greedy
from marc_jax.methods.carriers.hungarian import Hungarian
from marc_jax.methods.carriers.random import Random
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import Scaled
from tests.support import PROTOCOLS, effective_snr

AF = get_protocol("af")


def draw(batch, sources, subcarriers, dtype=np.float64, snr_db=0, seed=0):
    rng = np.random.default_rng(seed)
    scale = 10 ** (snr_db / 10)
    shape = (batch, sources, subcarriers)
    fields = (
        scale * rng.exponential(size=shape),
        scale * rng.exponential(4, size=shape),
        scale * rng.exponential(9, size=(batch, subcarriers)),
        rng.uniform(0.6, 1, size=(batch, sources)),
    )
    return Scaled(*(field.astype(dtype) for field in fields))


def realisations(problem):
    return zip(*(field.astype(float) for field in problem[:4]), strict=True)


def objective(protocol, one, owner):
    a, b, c, weights = one
    n = np.arange(c.size)
    p = c.size / np.bincount(owner)[owner]
    return (weights[owner] * np.log1p(effective_snr(protocol, a[owner, n] * p, b[owner, n] * p, c))).sum()


def average_rates(protocol, one):
    a, b, c, weights = one
    return weights[:, None] * np.log1p(effective_snr(protocol, a * len(a), b * len(a), c))


def slow_greedy(protocol, one):
    owner = average_rates(protocol, one).argmax(0)
    history = [objective(protocol, one, owner)]
    while True:
        moved = [
            np.where(np.arange(owner.size) == n, k, owner)
            for k in range(len(one[0]))
            for n in range(owner.size)
        ]
        values = [objective(protocol, one, candidate) for candidate in moved]
        history.append(max(values))
        if history[-1] <= history[-2]:
            return owner, history
        owner = moved[np.argmax(values)]


def slow_hungarian(protocol, one):
    table = average_rates(protocol, one)
    owners = []
    for columns in itertools.combinations_with_replacement(range(len(table)), table.shape[1]):
        columns = np.array(columns)
        owners.append(columns[linear_sum_assignment(table[columns].T, maximize=True)[1]])
    return max(owners, key=lambda owner: objective(protocol, one, owner))


def rtol(dtype):
    return 2e-6 if dtype == np.float32 else 1e-13


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(("sources", "subcarriers"), [(1, 3), (3, 1), (2, 4), (2, 33), (4, 12), (6, 3)])
def test_greedy_makes_the_moves_of_a_plain_search(protocol, sources, subcarriers, dtype):
    problem = draw(6, sources, subcarriers, dtype)
    result = Greedy().assign(get_protocol(protocol), problem, None, True)
    assert result.owner.dtype == result.iterations.dtype == np.int32 and result.converged.all()
    assert result.history.dtype == dtype
    for i, one in enumerate(realisations(problem)):
        owner, history = slow_greedy(protocol, one)
        np.testing.assert_array_equal(result.owner[i], owner)
        assert result.iterations[i] == len(history) - 1
        padded = np.pad(history, (0, result.history.shape[1] - len(history)), "edge")
        np.testing.assert_allclose(result.history[i], padded, rtol=rtol(dtype))


@pytest.mark.parametrize("protocol", PROTOCOLS)
@pytest.mark.parametrize(("sources", "subcarriers"), [(1, 3), (3, 1), (2, 1), (2, 33), (3, 9), (5, 4)])
def test_hungarian_matches_one_scipy_assignment_a_split(protocol, sources, subcarriers, dtype):
    problem = draw(6, sources, subcarriers, dtype)
    result = Hungarian().assign(get_protocol(protocol), problem, None, True)
    splits = math.comb(subcarriers + sources - 1, subcarriers)
    assert (result.iterations == splits).all() and result.converged.all()
    assert result.history.shape == (6, splits + 1) and (np.diff(result.history) >= 0).all()
    for i, one in enumerate(realisations(problem)):
        owner = slow_hungarian(protocol, one)
        np.testing.assert_array_equal(result.owner[i], owner)
        ends = [objective(protocol, one, 0 * owner), objective(protocol, one, owner)]
        np.testing.assert_allclose(result.history[i, [0, -1]], ends, rtol=rtol(dtype))


@pytest.mark.parametrize("snr_db", [-90, -30, 60])
@pytest.mark.parametrize("sources", [2, 3])
def test_float32_is_as_good_as_float64_at_any_snr(snr_db, sources):
    problem = draw(8, sources, 12, np.float32, snr_db)
    greedy, hungarian = (method.assign(AF, problem, None, False) for method in (Greedy(), Hungarian()))
    for i, one in enumerate(realisations(problem)):
        assert objective("af", one, greedy.owner[i]) == pytest.approx(slow_greedy("af", one)[1][-1], 2e-6, 0)
        best = objective("af", one, slow_hungarian("af", one))
        assert objective("af", one, hungarian.owner[i]) == pytest.approx(best, 2e-6, 0)


@pytest.mark.parametrize(("sources", "subcarriers"), [(2, 255), (3, 10), (7, 1000)])
def test_greedy_shares_identical_channels_evenly_and_stops(sources, subcarriers, dtype):
    levels = np.geomspace(0.3, 1e5, 7).astype(dtype)[:, None, None]
    flat = np.broadcast_to(levels, (7, sources, subcarriers))
    result = Greedy().assign(AF, Scaled(flat, flat, flat[:, 0], np.ones((7, sources), dtype)), None, False)
    counts = (result.owner[:, None] == np.arange(sources)[:, None]).sum(-1)
    assert result.converged.all()
    # Every move took one subcarrier from source 0, which started with all: none was made on rounding.
    np.testing.assert_array_equal(result.iterations - 1, subcarriers - counts[:, 0])
    assert np.ptp(counts, axis=-1).max() <= (1 if dtype == np.float64 or subcarriers < 1000 else 2)


def test_hungarian_shares_identical_channels_evenly(dtype):
    flat = np.full((1, 4, 8), 0.7, dtype)
    result = Hungarian().assign(AF, Scaled(flat, flat, flat[:, 0], np.ones((1, 4), dtype)), None, False)
    np.testing.assert_array_equal(np.bincount(result.owner[0]), [2, 2, 2, 2])


def test_greedy_reports_its_cap():
    problem = draw(20, 2, 32)
    free = Greedy().assign(AF, problem, None, True)
    capped = Greedy(max_iterations=3).assign(AF, problem, None, True)
    np.testing.assert_array_equal(capped.converged, free.iterations <= 3)
    np.testing.assert_array_equal(capped.history, free.history[:, :4])
    assert capped.converged.any() and not capped.converged.all()
    with pytest.raises(ValueError, match="max_iterations"):
        Greedy(max_iterations=0)


@pytest.mark.parametrize("method", [Greedy(), Hungarian()], ids=["greedy", "hungarian"])
@pytest.mark.parametrize("sources", [2, 3])
def test_blocks_zeros_and_a_nan_leave_other_realisations_alone(method, sources, monkeypatch):
    problem = draw(9, sources, 8)
    clean = method.assign(AF, problem, None, True)
    problem.a[0, 1, 2] = np.nan
    problem.b[1, 0, 0] = np.inf
    problem.a[2], problem.b[2] = 0, 0
    problem.weights[3, 0] = 0
    monkeypatch.setattr(base, "BLOCK_GAINS", 5 * sources * 8)
    result = method.assign(AF, Scaled(*map(np.asfortranarray, problem[:4])), None, True)
    assert ((result.owner >= 0) & (result.owner < sources)).all()
    assert (result.history[2] == 0).all()
    unweighted = list(realisations(problem))[3]
    assert result.history[3, -1] == pytest.approx(objective("af", unweighted, result.owner[3]))
    np.testing.assert_array_equal(result.owner[4:], clean.owner[4:])
    np.testing.assert_allclose(result.history[4:, -1], clean.history[4:, -1], rtol=1e-13)
    assert method.assign(AF, draw(0, sources, 8), None, True).owner.shape == (0, 8)


def test_hungarian_refuses_too_many_splits():
    with pytest.raises(ValueError, match="814,385 splits.*greedy"):
        Hungarian().assign(AF, draw(1, 5, 64), None, False)
    with pytest.raises(ValueError, match=r"about 10\^"):
        Hungarian().check_size(1024, 65536)
    Hungarian().check_size(2, 65536)
    Hungarian(max_splits=10**6).check_size(5, 64)


def test_random_owners_are_uniform_and_follow_each_key():
    problem = draw(64, 3, 50)
    keys = jax.random.split(jax.random.key(0), 64)
    result = Random().assign(AF, problem, keys, True)
    neighbours = 3 * result.owner[:, ::2] + result.owner[:, 1::2]
    assert chisquare(np.bincount(neighbours.ravel(), minlength=9)).pvalue > 0.01
    np.testing.assert_array_equal(Random().assign(AF, problem, keys[::-1], False).owner, result.owner[::-1])
    expected = [objective("af", *pair) for pair in zip(realisations(problem), result.owner, strict=True)]
    np.testing.assert_allclose(result.history, np.transpose([expected, expected]), rtol=1e-13)
    assert (result.iterations == 1).all() and result.converged.all()
