"""Cells, ties and links that are decades apart, with the default options. Sets of one shape share a test."""

import numpy as np
import pytest

import marc_jax as mj
from benchmarks.hard_sets import SETS
from tests.support import PROTOCOLS, as_numpy, check_solution, shortfall

pytestmark = [pytest.mark.accuracy, pytest.mark.slow]

#: The mean gap that a set allows, without and with DF's kink.
CELL, TIED = (5e-5, 1e-4), (1e-4, 3e-4)
GAPS = {
    **dict.fromkeys(["cell_8", "cell_16", "cell_16_fair"], CELL),
    "cell_32": (2e-4, 5e-4),
    **dict.fromkeys(["no_direct_link", "flat", "repeated", "relay_among_sources"], TIED),
}
#: Draws on which single moves and pairs in the ledger end below `greedy+separate`: set, draws made, rows.
TRAPS = {
    "direct": [("repeated", 128, [71, 71])],
    "af": [("flat", 4000, [337, 684, 2592])],
    "ndf": [("flat", 4000, [1941, 2096, 2849])],
}


def solved(name, protocol, count, dtype=np.float32, with_joint=True, seed=7, rows=slice(None)):
    """`dual` on fresh draws, checked against the paper's methods and against its own gap."""
    fields = SETS[name](np.random.default_rng(seed), count)
    problem = mj.Problem(**{field: array[rows].astype(dtype) for field, array in fields.items()})
    dual, separate = (as_numpy(mj.solve(problem, protocol, method)) for method in ("dual", "greedy+separate"))
    joint = [as_numpy(mj.allocate_power(problem, protocol, separate.owner, "joint"))] if with_joint else []
    for solution in (dual, *joint):
        check_solution(problem, protocol, solution)
        assert shortfall(solution, separate.objective).max() <= 1e-4, name
        assert (separate.objective <= solution.upper_bound).all(), name
        assert (solution.objective <= dual.upper_bound).all(), name
        assert (solution.gap[solution.converged] <= mj.Dual().tolerance).all(), name
    if name in GAPS and rows == slice(None):
        assert dual.gap.mean() <= GAPS[name][protocol.endswith("df")] and dual.gap.max() <= 0.01, name
    return dual


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_eight_sources(protocol):
    for name in ("cell_8", "no_direct_link", "flat", "repeated"):
        solved(name, protocol, 128)
    for name, count, rows in TRAPS.get(protocol, []):
        solved(name, protocol, count, rows=rows)


@pytest.mark.parametrize(
    ("protocol", "dtype"), [("af", np.float32), ("adf", np.float32), ("ndf", np.float64)]
)
def test_sixteen_sources(protocol, dtype):
    for name in ("cell_16", "cell_16_fair"):
        solved(name, protocol, 64, dtype, with_joint=False)


@pytest.mark.parametrize("protocol", ["cf", "ndf"])
def test_thirty_two_sources(protocol):
    solved("cell_32", protocol, 32, with_joint=False)


def test_a_full_carrier_with_160_sources():
    assert solved("cell_160", "af", 2, with_joint=False).gap.max() <= 1e-3


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_links_that_are_decades_apart(protocol):
    for name in ("relay_among_sources", "lopsided", "faint"):
        assert solved(name, protocol, 256).converged.mean() > 0.98, name


@pytest.mark.parametrize("protocol", PROTOCOLS)
def test_scattered_levels(protocol):
    assert solved("scattered", protocol, 20_000).converged.mean() > 0.995


@pytest.mark.parametrize(
    ("protocol", "seed", "row"),
    [("af", 0, 42695), ("ndf", 0, 75717), ("cf", 3, 10616), ("af", 8, 51831)],
    ids=[
        "a peak far beyond the relay's budget",
        "a long valley on the kink",
        "relay power that must be spent",
        "a flat peak",
    ],
)
def test_rare_traps_among_the_scattered_levels(protocol, seed, row):
    assert solved("scattered", protocol, 100_000, seed=seed, rows=[row] * 2).converged.all()
