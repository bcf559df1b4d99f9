"""The optimum's derivatives against finite differences of `solve`.

Every eager call has K = 2, N = 256, float64 and a batch above 16, so that a protocol compiles once.
"""

import dataclasses
import functools

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.support import FIELDS, PROTOCOLS, each, reference

#: Short enough that no subcarrier changes owner between the two ends of a difference.
STEP = 1e-4
#: Steps this short move the rate by less than the default gap.
PRECISE = mj.Dual(tolerance=1e-8, max_nodes=16)
CASES = ["unequal", "spare relay", "no relay budget", "no source budget", "no weight"]


def stack(problems):
    return jax.tree.map(lambda *leaves: np.stack(leaves), *problems)


def pick(problem, rows):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[rows], problem)


def case_problem(case):
    problem = pick(reference("k2_n256")[0], CASES.index(case))
    changes = {
        "unequal": {"weights": [1.3, 0.8], "source_budget": [70.0, 150.0], "relay_budget": 90.0},
        "spare relay": {"relay_budget": 1e6},
        "no relay budget": {"relay_budget": 0.0},
        "no source budget": {"source_budget": [128.0, 0.0]},
        "no weight": {"weights": [0.0, 2.0]},
    }
    return dataclasses.replace(problem, **changes[case])


def moves(problem, protocol):
    """A field and two offsets to it, for each link's gains (unevenly), budget and positive weight."""
    rng = np.random.default_rng(0)
    for field in FIELDS:
        value = getattr(problem, field)
        is_gain = field.startswith("gain")
        for index in np.ndindex(value.shape[:-1] if is_gain else value.shape):
            offset = np.zeros_like(value)
            offset[index] = STEP * value[index] * (rng.random(256) < 0.5 if is_gain else 1)
            if is_gain or value[index] > 0:
                yield field, -offset, offset
            elif field != "weights":
                # DF's first unit earns so much that a longer step pays for taking a subcarrier in use.
                offset[index] = 1e-6 if protocol in ("ndf", "adf") else 1e-4
                yield field, 0 * offset, offset


@functools.cache
def gradients(protocol):
    """The cases' optimal rates and their gradients."""
    problem = stack([case_problem(case) for case in CASES] * 4)
    value, pull_back = jax.vjp(lambda problem: mj.optimal_rate(problem, protocol, PRECISE), problem)
    return pick((value, pull_back(np.ones(20))[0]), slice(len(CASES)))


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("protocol", each(PROTOCOLS, ["ndf"]))
@pytest.mark.costly
def test_gradient_in_every_field_is_within_one_percent(protocol, case):
    problem, (value, gradient) = case_problem(case), pick(gradients(protocol), CASES.index(case))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    tried = list(moves(problem, protocol))
    moved = [
        dataclasses.replace(problem, **{field: getattr(problem, field) + offset})
        for field, *offsets in tried
        for offset in offsets
    ]
    centre, *around = np.asarray(mj.solve(stack([problem, *moved]), protocol, PRECISE).objective)
    np.testing.assert_allclose(value, centre, rtol=1e-9)
    for (field, low, high), below, above in zip(tried, around[::2], around[1::2], strict=True):
        predicted = (getattr(gradient, field) * (high - low)).sum()
        np.testing.assert_allclose(predicted, above - below, rtol=0.01, atol=1e-13, err_msg=field)


@pytest.mark.costly
@pytest.mark.parametrize("protocol", each(["ndf", "adf"], ["ndf"]))
def test_a_df_relay_with_power_to_spare_gains_nothing_from_more(protocol):
    _, gradient = pick(gradients(protocol), CASES.index("spare relay"))
    assert gradient.relay_budget == 0 and not gradient.gain_rd.any()


@pytest.mark.costly
@pytest.mark.parametrize("protocol", each(PROTOCOLS, ["ndf"]))
def test_gradient_chains_through_positions_and_snr(protocol):
    scenario = mj.Scenario(
        subcarriers=256, source_positions=[[0.0, 0.5], [0.1, -0.3]], relay_xy=[0.4, 0.25], snr_db=3.0
    )

    def sample(scenario):
        return scenario.sample(jax.random.key(0), 17, dtype=np.float64)

    def first_rate(scenario):
        return mj.optimal_rate(sample(scenario), protocol, PRECISE)[0]

    gradient = jax.grad(first_rate)(scenario)
    predicted, moved = [], []
    for field in ("source_positions", "relay_xy", "destination_xy", "snr_db"):
        value = np.asarray(getattr(scenario, field))
        for unit in np.eye(value.size).reshape(-1, *value.shape):
            offset = unit * STEP
            predicted.append(2 * (np.asarray(getattr(gradient, field)) * offset).sum())
            for sign in (-1, 1):
                moved.append(pick(sample(dataclasses.replace(scenario, **{field: value + sign * offset})), 0))
    below, above = np.asarray(mj.solve(stack(moved), protocol, PRECISE).objective).reshape(-1, 2).T
    np.testing.assert_allclose(predicted, above - below, rtol=0.01, atol=1e-13)


def test_forward_mode_agrees_with_reverse_mode():
    problem = stack([case_problem(case) for case in CASES] * 4)
    _, change = jax.jvp(lambda problem: mj.optimal_rate(problem, "ndf", PRECISE), (problem,), (problem,))
    terms = jax.tree.map(np.multiply, gradients("ndf")[1], pick(problem, slice(5)))
    expected = sum(leaf.reshape(5, -1).sum(1) for leaf in jax.tree.leaves(terms))
    np.testing.assert_allclose(np.asarray(change)[:5], expected, rtol=1e-9)


@pytest.mark.slow
@pytest.mark.accuracy
def test_under_jit_and_vmap_in_float32_with_the_default_method():
    problem = jax.tree.map(np.float32, stack([case_problem(case) for case in CASES]))
    found = jax.jit(jax.vmap(jax.value_and_grad(lambda one: mj.optimal_rate(one, "ndf"))))(problem)
    (value, gradient), (expected_value, expected) = found, gradients("ndf")
    np.testing.assert_allclose(value, expected_value, rtol=1e-4)
    for field in FIELDS:
        ours, precise, scale = (np.asarray(getattr(tree, field)) for tree in (gradient, expected, problem))
        assert ours.dtype == np.float32
        # A subcarrier that is nearly tied may go to either source, so a link's gains are compared as a whole.
        if field.startswith("gain"):
            ours, precise = (ours * scale).sum(-1), (precise * scale).sum(-1)
        np.testing.assert_allclose(ours, precise, rtol=0.01, atol=1e-9, err_msg=field)


@pytest.mark.parametrize(
    "derivative",
    [
        jax.grad(lambda x: mj.solve(small_problem(x), "direct").objective),
        jax.grad(lambda x: mj.upper_bound(small_problem(x), "direct")),
        jax.grad(lambda x: mj.allocate_power(small_problem(x), "direct", [0], "separate").sum_rate),
        jax.hessian(lambda x: mj.optimal_rate(small_problem(x), "direct")),
        jax.grad(jax.grad(lambda x: mj.optimal_rate(small_problem(x), "direct"))),
    ],
    ids=["solve", "upper_bound", "allocate_power", "hessian", "grad of grad"],
)
def test_derivatives_that_do_not_exist_are_refused(derivative):
    with pytest.raises(TypeError, match="optimal_rate, which has first derivatives only"):
        derivative(1.0)


def small_problem(budget):
    return mj.Problem([[1.0]], [[1.0]], [1.0], budget, 1.0)


def test_a_method_without_prices_is_refused():
    with pytest.raises(ValueError, match="choose from dual, exhaustive"):
        mj.optimal_rate(small_problem(1.0), "af", "greedy+separate")
