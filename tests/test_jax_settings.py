"""JAX's debugging settings, and arguments of mixed dtypes under the strict promotion that all tests have."""

import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import marc_jax as mj
from tests import support

KEY = np.zeros(2, np.uint32)


@contextlib.contextmanager
def debugging():
    with jax.debug_nans(True), jax.debug_infs(True), jax.debug_key_reuse(True), jax.checking_leaks():
        yield


def problem_with_zeros():
    sd, sr, rd = np.random.default_rng(0).exponential(size=(3, 3, 2, 8)).astype(np.float32)
    sd[..., 0] = sr[..., 1] = rd[..., 2] = sd[0] = 0
    return mj.Problem(sd, sr, rd[:, 0], 1, [1, 0, 1])


def assert_debugging_changes_nothing(compute):
    with debugging():
        checked = compute()
    for one, other in zip(*map(jax.tree.leaves, (checked, compute())), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-6)


def test_the_suite_is_strict():
    with pytest.raises(ValueError, match="rank_promotion"):
        jnp.ones((2, 2)) + jnp.ones(2)
    with pytest.raises(ValueError, match="promotion path"):
        jnp.ones(2, np.int32) + jnp.ones(2, np.float32)


@pytest.mark.costly
def test_the_projection_and_its_gradient_hold_no_infinity():
    problem = problem_with_zeros()
    scores = [np.zeros_like(gain) for gain in (problem.gain_sd, problem.gain_sr, problem.gain_rd)]
    rate = jax.grad(lambda s: mj.relaxed_rate(problem, "af", *mj.projected_allocation(problem, *s)).sum())
    assert_debugging_changes_nothing(lambda: rate(scores))


@pytest.mark.costly
@pytest.mark.parametrize("protocol", support.each(support.PROTOCOLS, ["adf"]))
def test_learning_under_debugging(protocol):
    problem = problem_with_zeros()

    def loss(problem, scores):
        allocation = mj.softmax_allocation(problem, *scores)
        smooth = mj.relaxed_rate(problem, protocol, *allocation, smoothing=0.1)
        return (smooth + mj.round_allocation(problem, protocol, *allocation).objective).sum()

    scores = problem.gain_sd, problem.gain_sr, problem.gain_rd
    assert_debugging_changes_nothing(lambda: jax.grad(loss, (0, 1))(problem, scores))


@pytest.mark.slow
@pytest.mark.parametrize("method", ["random+equal", "greedy+separate", "gradient", "dual"])
def test_solvers_under_debugging(method):
    problem = problem_with_zeros()
    assert_debugging_changes_nothing(lambda: mj.solve(problem, "adf", method, key=jax.random.key(0)))


@pytest.mark.parametrize("power", [jnp.int32, jnp.bfloat16, jnp.float64])
def test_powers_of_another_dtype_than_the_gains(power):
    problem, owner = jax.tree.map(jnp.asarray, problem_with_zeros()), np.arange(8) % 2
    p, dtype = jnp.full((3, 8), 2, power), np.float64 if power == jnp.float64 else np.float32
    expected = support.user_rates(problem, "af", owner, p, p)
    share = (owner == np.arange(2)[:, None]).astype(np.int8)
    for rates in (
        mj.user_rates(problem, "af", owner, p, p),
        mj.relaxed_user_rates(problem, "af", share, p[:, None], p),
    ):
        assert rates.dtype == dtype
        np.testing.assert_allclose(rates, expected, rtol=1e-5)
    spent = mj.softmax_allocation(problem, p[:, None], p[:, None], p).relay_power.sum(-1)
    np.testing.assert_allclose(spent, [1, 0, 1], rtol=1e-6)
    np.testing.assert_allclose(mj.rate("direct", p[0, 0] + 1, np.float32(0), 0), 1, rtol=1e-6)


def test_a_scenario_traced_in_other_dtypes():
    def gains(position, snr_db, spread):
        fields = {"relay_position": position, "snr_db": snr_db, "delay_spread": spread}
        problem = mj.Scenario(delay_profile="tdl-a", **fields).sample(KEY, 2)
        return problem.gain_rd * problem.relay_budget[:, None]

    traced = jax.jit(gains)(np.float32(0.25), np.int32(3), np.float32(2**-20))
    np.testing.assert_allclose(traced, gains(0.25, 3, 2**-20), rtol=1e-4)
