"""Problems with relays and blocks, and SciPy's answers to tiny ones."""

import itertools

import numpy as np
from scipy.optimize import minimize

import marc_jax as mj
from marc_jax.model.problem import with_fields
from tests.goal_support import CIRCUIT_POWER, objective_of
from tests.support import effective_snr, reference, rough_problems

BY_RELAY = ["gain_sr", "gain_rd", "relay_budget"]


def network_reference(name, dtype=np.float64):
    problem, data = reference(name, dtype)
    return with_fields(problem, block_size=3 if name == "blocks" else 1), data


def rough_networks(seed, count, sources, subcarriers, relays, dtype, decades=12, block_size=1):
    """`rough_problems`, with relays that are drawn apart, or in a tenth of the draws are twins."""
    parts = [
        rough_problems(seed + 1000 * r, count, sources, subcarriers, dtype, decades) for r in range(relays)
    ]
    stacked = {name: np.stack([getattr(part, name) for part in parts], 1) for name in BY_RELAY}
    for field in stacked.values():
        field[::10] = field[::10, :1]
    return with_fields(parts[0], **stacked, block_size=block_size)


def with_relays(problem, relays):
    """The problem with only these `relays`, an index along their axis."""
    return with_fields(problem, **{name: getattr(problem, name)[:, relays] for name in BY_RELAY})


def best_by_scipy(problem: mj.Problem, protocol, goal):
    """For one draw, the best that SLSQP finds over all owners and routes; NaN if none is feasible."""
    routes = [
        (member, relay)
        for member in protocol.split("+")
        for relay in range(1 if member in ("direct", "two-slot") else problem.relays)
    ]
    values = [
        _best_powers(problem, np.repeat(owners, problem.block_size)[: problem.subcarriers], chosen, goal)
        for owners in itertools.product(range(problem.sources), repeat=problem.blocks)
        for chosen in itertools.product(routes, repeat=problem.subcarriers)
    ]
    return (np.fmin if goal == "min-power" else np.fmax).reduce(values)


def _best_powers(problem, owner, routes, goal):
    """The unknowns are both powers as shares of their budgets, each subcarrier's rate, and the least rate."""
    size, (members, relay) = len(owner), map(np.array, zip(*routes, strict=True))
    index, weights = np.arange(size), problem.weights
    a, b, c = (
        problem.gain_sd[owner, index],
        problem.gain_sr[relay, owner, index],
        problem.gain_rd[relay, index],
    )
    owns, serves = owner == np.arange(problem.sources)[:, None], relay == np.arange(problem.relays)[:, None]
    units = np.stack([problem.source_budget[owner], problem.relay_budget[relay]])
    demands = np.zeros(problem.sources) if problem.min_rate is None else problem.min_rate
    total = 2 * units.sum() + 1 if problem.total_budget is None else problem.total_budget
    if (((demands > 0) | (goal in ("max-min", "proportional-fair"))) & ~owns.any(1)).any():
        return np.nan

    def branches(shares):
        """Two rates on each subcarrier, of which the lower counts."""
        p, q = shares.clip(0) * units
        snrs = [
            (A + C, B if member == "ndf" else max(A, B))
            if "df" in member
            else [effective_snr(member, A, B, C)] * 2
            for member, A, B, C in zip(members, a * p, b * p, c * q, strict=True)
        ]
        return np.log2(1 + np.transpose(snrs)) / (2 * size)

    def limits(shares, rates):
        spent = owns @ shares[0], serves @ shares[1], [(shares * units).sum() / total]
        return np.concatenate([1 - np.concatenate(spent), owns @ rates - demands])

    def slack(x):
        shares, rates, least = x[: 2 * size].reshape(2, size), x[2 * size : -1], x[-1]
        fair = owns @ rates - least * weights
        return np.concatenate([limits(shares, rates) - 1e-9, (branches(shares) - rates).ravel(), fair])

    def loss(x):
        power = (x[: 2 * size] * units.ravel()).sum()
        value = objective_of(goal, weights, (owns @ x[2 * size : -1]).clip(1e-12), power, CIRCUIT_POWER)
        return -x[-1] if goal == "max-min" else value if goal == "min-power" else -value

    start = np.full((2, size), 1 / (size + 1))
    first = np.concatenate([start.ravel(), branches(start).min(0), [0]])
    options = {"ftol": 1e-10, "maxiter": 60}
    constraints = {"type": "ineq", "fun": slack}
    found = minimize(
        loss, first, method="SLSQP", bounds=[(0, None)] * first.size, constraints=constraints, options=options
    )
    shares = found.x[: 2 * size].reshape(2, size).clip(0)
    rates = branches(shares).min(0)
    is_met = (limits(shares, rates) >= 0).all()
    return objective_of(goal, weights, owns @ rates, (shares * units).sum()) if is_met else np.nan
