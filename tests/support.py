"""Reference problems and an independent NumPy statement of the model."""

from pathlib import Path

import jax
import numpy as np
import pytest

import marc_jax as mj

PROTOCOLS = ["af", "ndf", "adf", "cf", "direct"]
#: For tests of the formulas. Each name in `PROTOCOLS` costs the solvers' tests a compilation.
ALL_PROTOCOLS = [*PROTOCOLS, "two-slot"]
PRECISIONS = ["float32", "float64"]
REFERENCE_SETS = ["k2_n4", "k4_n4", "k2_n16", "k2_n256", "k5_n64_weighted", "k2_n32_extreme"]
FIELDS = ["gain_sd", "gain_sr", "gain_rd", "source_budget", "relay_budget", "weights"]


def reference(name, dtype=np.float64):
    """A reference set's problem, and all of its arrays."""
    with np.load(Path(__file__).parent / "data" / f"{name}.npz") as file:
        data = dict(file)
    return mj.Problem(*(data[field].astype(dtype) for field in FIELDS)), data


def effective_snr(protocol, A, B, C, protocol_index=None):
    """Under a mixture, that of the protocol which `protocol_index` names; without one, the highest."""
    if "+" in protocol:
        snrs = [effective_snr(member, A, B, C) for member in protocol.split("+")]
        return np.max(snrs, 0) if protocol_index is None else np.choose(protocol_index, snrs)
    return {
        "two-slot": lambda: A + A * A / 4 + 0 * B * C,
        "direct": lambda: A + 0 * B * C,
        "af": lambda: A + B * C / (B + C + 1),
        "ndf": lambda: np.minimum(A + C, B),
        "adf": lambda: np.maximum(np.minimum(A + C, B), A),
        "cf": lambda: A + B * C * (A + 1) / (C * (A + 1) + A + B + 1),
    }[protocol]()


def through_relay(problem, relay):
    """`gain_sr` `[..., K, N]` and `gain_rd` `[..., N]` of each subcarrier's relay."""
    b, c = np.asarray(problem.gain_sr), np.asarray(problem.gain_rd)
    if b.ndim == problem.gain_sd.ndim:
        return b, c
    assert relay is not None or c.shape[-2] == 1
    relay = np.broadcast_to(0 if relay is None else relay, c[..., 0, :].shape)[..., None, :]
    return (
        np.take_along_axis(b, relay[..., None, :], -3)[..., 0, :, :],
        np.take_along_axis(c, relay, -2)[..., 0, :],
    )


def user_rates(problem, protocol, owner, source_power, relay_power, *, relay=None, protocol_index=None):
    a, b, c, p, q = (
        np.asarray(x, np.float64)
        for x in (problem.gain_sd, *through_relay(problem, relay), source_power, relay_power)
    )
    owns = np.asarray(owner)[..., None, :] == np.arange(problem.sources)[:, None]
    index = None if protocol_index is None else np.asarray(protocol_index)[..., None, :]
    snr = effective_snr(protocol, a * p[..., None, :], b * p[..., None, :], (c * q)[..., None, :], index)
    return (owns * np.log1p(snr)).mean(-1) / (2 * np.log(2))


def check_routing(problem, protocol, solution):
    """Blocks are whole, and the fields for relays and protocols fit the problem. Gives those as keywords."""
    owner = np.asarray(solution.owner)
    block_starts = np.arange(problem.subcarriers) // problem.block_size * problem.block_size
    assert (owner == owner[..., block_starts]).all()
    routing = {"relay": solution.relay, "protocol_index": solution.protocol_index}
    assert (solution.relay is not None) == problem.has_relay_axis
    assert (solution.protocol_index is not None) == ("+" in protocol)
    for index, count in zip(routing.values(), (problem.relays, protocol.count("+") + 1), strict=True):
        if index is not None:
            assert index.shape == owner.shape and index.dtype == np.int32
            assert np.isin(index, range(count)).all()
    assert solution.relay_price is None or solution.relay_price.shape == problem.relay_budget.shape
    return routing


def relay_spending(problem, solution):
    spent = np.asarray(solution.relay_power, float)
    if problem.has_relay_axis:
        serves = np.asarray(solution.relay)[..., None, :] == np.arange(problem.relays)[:, None]
        spent = serves * spent[..., None, :]
    return spent.sum(-1)


def check_solution(problem, protocol, solution):
    """The allocation is feasible and its reported rates are those of its powers."""
    owner, p, q = (np.asarray(x) for x in (solution.owner, solution.source_power, solution.relay_power))
    source_budget, relay_budget = np.asarray(problem.source_budget), np.asarray(problem.relay_budget)
    assert owner.shape == p.shape == q.shape == (*problem.batch_shape, problem.subcarriers)
    assert p.dtype == q.dtype == solution.objective.dtype == problem.gain_sd.dtype
    assert ((owner >= 0) & (owner < problem.sources)).all()
    assert (p >= 0).all() and (q >= 0).all()
    owns = owner[..., None, :] == np.arange(problem.sources)[:, None]
    assert ((owns * p[..., None, :].astype(float)).sum(-1) <= source_budget * (1 + 1e-5)).all()
    routing = check_routing(problem, protocol, solution)
    assert (relay_spending(problem, solution) <= relay_budget * (1 + 1e-5)).all()
    rates = user_rates(problem, protocol, owner, p, q, **routing)
    close = {"rtol": 1e-5 if p.dtype == np.float32 else 1e-12, "atol": 1e-30}
    np.testing.assert_allclose(solution.user_rates, rates, **close)
    np.testing.assert_allclose(solution.sum_rate, rates.sum(-1), **close)
    np.testing.assert_allclose(solution.objective, (rates * np.asarray(problem.weights)).sum(-1), **close)
    assert solution.converged.shape == solution.iterations.shape == problem.batch_shape


def priced_gains(count, seed):
    """Gains over price `[3, count]`, exact in float32: over 24 decades, near the threshold of 1, and 0."""
    rng = np.random.default_rng(seed)
    top = rng.choice([1.5, 4, 12, 18], count)
    gains = 10 ** rng.uniform(np.maximum(-top, -6), top, (3, count))
    near_one = 1 + rng.choice([-1, 1], (3, count)) * 10 ** rng.uniform(-6, 0, (3, count))
    gains = np.where(rng.random((3, count)) < 0.15, near_one, gains)
    return (gains * (rng.random((3, count)) > 0.03)).astype(np.float32).astype(np.float64)


def cases(everything, quick):
    """Parameters for `everything`, marked `slow` unless in `quick`: each costs a compilation of seconds."""
    assert all(case in everything for case in quick)
    return [
        pytest.param(*case, marks=() if case in quick else pytest.mark.slow, id="-".join(map(str, case)))
        for case in everything
    ]


def each(everything, quick):
    """`cases` for one parameter."""
    return cases([(value,) for value in everything], [(value,) for value in quick])


def as_numpy(tree, dtype=None):
    return jax.tree.map(lambda leaf: np.array(leaf, dtype), tree)


def rough_problems(seed, count, sources, subcarriers, dtype, decades=12):
    """Gains over many decades, with dead links, flat channels, twin sources, and zero budgets and weights."""
    rng = np.random.default_rng(seed)

    def gains(*shape):
        each = (count,) + (1,) * len(shape)
        level = rng.uniform(-decades / 2, decades / 2, (count, *shape[:-1], 1))
        spread = rng.choice([0, 0.5, decades / 2], each) * rng.uniform(-1, 1, (count, *shape))
        alive = rng.random((count, *shape)) > rng.choice([0, 0.3, 1], each, p=[0.7, 0.25, 0.05])
        return alive * 10 ** np.clip(level + spread, -decades / 2, decades / 2)

    def amounts(*shape):
        return 10 ** rng.uniform(-1, 1, shape) * (rng.random(shape) > 0.08)

    a, b, c = gains(sources, subcarriers), gains(sources, subcarriers), gains(subcarriers)
    twins, same = rng.random((2, count)) < 0.1
    a[twins], b[twins] = a[twins, :1], b[twins, :1]
    b[same] = a[same]
    weights = np.where(rng.random((count, 1)) < 0.5, 1, amounts(count, sources))
    fields = a, b, c, amounts(count, sources) * subcarriers, amounts(count) * subcarriers, weights
    return mj.Problem(*(field.astype(np.float32).astype(dtype) for field in fields))


def shortfall(solution, best):
    """How far each objective is below `best`, as a share of it."""
    return (best - np.asarray(solution.objective, np.float64)) / np.where(best > 0, best, 1)
