import importlib

import jax
import numpy as np
import pytest
from scipy.optimize import brentq

import marc_jax as mj
from benchmarks import plan
from benchmarks.hard_sets import SETS, cell
from benchmarks.peers import assignment
from benchmarks.peers.base import instances
from tests.support import reference


def installed(peer):
    pytest.importorskip(plan.PEERS[peer].library, reason="needs the bench extra")
    return importlib.import_module(f"benchmarks.peers.{peer}")


def objectives(module, problem, owner, **changes):
    answers = module.solve(instances(problem, owner), module.SETTINGS[0] | changes)
    assert all(answer.finished and answer.seconds > 0 for answer in answers)
    return [answer.objective for answer in answers]


def weighted_cell():
    """In watts, with unequal weights, and owners that differ between draws and leave one source out."""
    rng = np.random.default_rng(5)
    return cell(rng, 3, K=8, N=32, spacing=180e3, fair=True), rng.integers(7, size=(3, 32))


@pytest.mark.parametrize(
    ("peer", "name", "answer", "rtol"),
    [
        ("ipopt", "k5_n64_weighted", "power_af", 1e-4),
        ("slsqp", "k5_n64_weighted", "power_af", 1e-4),
        ("clarabel", "k5_n64_weighted", "power_ndf", 1e-6),
        ("moreau", "k5_n64_weighted", "power_ndf", 1e-6),
        ("scip", "k2_n4", "best_ndf", 1e-4),
    ],
)
def test_formulations_reach_the_reference_values(peer, name, answer, rtol):
    problem, data = reference(name)
    found = objectives(installed(peer), jax.tree.map(lambda leaf: leaf[:2], problem), data["owner"][:2])
    np.testing.assert_allclose(found, data[answer][:2], rtol=rtol)


@pytest.mark.costly
@pytest.mark.parametrize(
    ("peer", "method"), [("ipopt", "separate"), ("clarabel", "joint"), ("moreau", "joint")]
)
def test_peers_agree_with_us_on_a_weighted_cell(peer, method):
    module, (arguments, owner) = installed(peer), weighted_cell()
    problem = mj.Problem(**arguments)
    ours = mj.allocate_power(problem, plan.PEERS[peer].protocol, owner, method)
    np.testing.assert_allclose(objectives(module, problem, owner), ours.objective, rtol=1e-4)


@pytest.mark.parametrize("peer", ["ipopt", "clarabel", "moreau"])
def test_peers_fill_water_on_a_weighted_cell_without_a_relay(peer):
    module, (arguments, owner) = installed(peer), weighted_cell()
    problem = mj.Problem(**arguments | {"relay_budget": 0.0})
    gain = arguments["gain_sd"] if peer == "ipopt" else np.minimum(arguments["gain_sd"], arguments["gain_sr"])
    expected = np.zeros(3)
    for draw, source in np.ndindex(3, 7):
        floor = 1 / gain[draw, source, owner[draw] == source]
        budget, weight = (arguments[field][draw, source] for field in ("source_budget", "weights"))
        if floor.size:
            top = 2 * (floor.min() + budget)
            level = brentq(lambda x, f, b: np.maximum(x - f, 0).sum() - b, 0, top, args=(floor, budget))
            expected[draw] += weight * np.log2(np.maximum(level / floor, 1)).sum() / (2 * 32)
    np.testing.assert_allclose(objectives(module, problem, owner), expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["cell_16_fair", "no_direct_link", "flat", "relay_among_sources"])
@pytest.mark.parametrize("whole_batch", [True, False])
def test_moreau_agrees_with_clarabel_however_it_batches(name, whole_batch):
    problem = mj.Problem(**SETS[name](np.random.default_rng(1), 3))
    owner = mj.assign_carriers(problem, "ndf", "greedy")
    found = objectives(installed("moreau"), problem, owner, whole_batch=whole_batch)
    np.testing.assert_allclose(found, objectives(installed("clarabel"), problem, owner), rtol=1e-6)


@pytest.mark.parametrize("settings", assignment.SETTINGS)
def test_scipy_for_each_split_matches_hungarian(settings):
    problem, _ = reference("k2_n16")
    given = instances(problem, mj.assign_carriers(problem, "af", "hungarian"))[:3]
    for one, answer in zip(given, assignment.solve(given, settings), strict=True):
        assert answer.objective == pytest.approx(one.objective("af", *one.equal_powers()), rel=1e-12)
