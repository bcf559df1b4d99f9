import doctest
import functools

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.model import rates
from tests import support
from tests.learning.differences import (
    elementwise_slopes,
    gradient,
    links_with_zeros,
    random_problem,
    slope,
    with_zeros,
)

each_protocol = pytest.mark.parametrize("protocol", support.ALL_PROTOCOLS)
BITS = 0.5 / np.log(2)


def plain_rate(protocol, A, B, C):
    return BITS * np.log1p(support.effective_snr(protocol, A, B, C))


@functools.cache
def derivatives(protocol):
    """For SNRs `[count, 3]`: the rate, its gradient in reverse and in forward mode, and its Hessian."""

    def rate(snrs):
        return mj.rate(protocol, *snrs)

    transforms = (jax.grad, jax.jacfwd, jax.hessian)
    return jax.jit(jax.vmap(lambda snrs: (rate(snrs), *(each(rate)(snrs) for each in transforms))))


@each_protocol
def test_rate_over_twelve_decades(protocol, dtype):
    snrs = (10 ** np.random.default_rng(0).uniform(-6, 6, (3, 500))).astype(dtype)
    rate = jax.jit(mj.rate, static_argnums=0)(protocol, *snrs)
    assert rate.dtype == dtype
    np.testing.assert_allclose(
        rate, plain_rate(protocol, *snrs.astype(float)), rtol=200 * np.finfo(dtype).eps
    )


@each_protocol
def test_rate_derivatives_match_finite_differences_and_are_one_sided_at_zeros(protocol):
    zeros = np.transpose(with_zeros((0.7, 1.9, 3.1), (0.4, 5.0, 0.6), (2.3, 0.5, 1.1)))
    snrs = np.concatenate([np.random.default_rng(1).exponential(2, (100, 3)), zeros])
    _, reverse, forward, hessian = derivatives(protocol)(snrs)
    expected = np.transpose(elementwise_slopes(functools.partial(plain_rate, protocol), snrs.T))
    np.testing.assert_allclose(reverse, expected, rtol=1e-6, atol=1e-9)
    np.testing.assert_allclose(forward, expected, rtol=1e-6, atol=1e-9)
    assert np.isfinite(hessian).all()
    for index, unit in enumerate(np.eye(3)):
        column = slope(lambda step, unit=unit: np.asarray(derivatives(protocol)(snrs + step * unit)[1]))
        np.testing.assert_allclose(np.asarray(hessian)[:100, index], column[:100], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("protocol", ["ndf", "adf"])
def test_slope_on_the_df_kink_is_the_mean_of_its_sides(protocol):
    _, reverse, forward, _ = derivatives(protocol)(np.tile([1.0, 3.0, 2.0], (124, 1)))
    np.testing.assert_allclose([reverse[0], forward[0]], np.full((2, 3), 0.5 * BITS / 4))


@pytest.mark.parametrize(("protocol", "side"), [("ndf", [0, 1, 0]), ("adf", [1, 0, 0])])
def test_equal_links_count_as_a_weaker_relay(protocol, side):
    reverse = derivatives(protocol)(np.tile([3.0, 3.0, 2.0], (124, 1)))[1]
    np.testing.assert_allclose(reverse[0], BITS / 4 * np.array(side))


@pytest.mark.parametrize(
    ("protocol", "dtype"), [*((name, np.float64) for name in support.ALL_PROTOCOLS), ("cf", np.float32)]
)
def test_sum_rate_derivatives_at_every_combination_of_zeros(protocol, dtype):
    def sum_rate(link):
        a, b, c, p, q = link[:, None]
        return mj.sum_rate(mj.Problem(a[None], b[None], c, 1, 1), protocol, [0], p, q)

    links = links_with_zeros()
    both = jax.jit(jax.vmap(lambda link: (jax.grad(sum_rate)(link), jax.hessian(sum_rate)(link))))
    reverse, hessian = both(np.transpose(links).astype(dtype))
    expected = elementwise_slopes(lambda a, b, c, p, q: plain_rate(protocol, a * p, b * p, c * q), links)
    assert reverse.dtype == dtype
    np.testing.assert_allclose(
        reverse, np.transpose(expected), rtol=1e-6, atol=max(1e-8, np.finfo(dtype).eps)
    )
    assert np.isfinite(hessian).all()


@pytest.mark.parametrize("protocol", ["af", "ndf"])
def test_sum_rate_gradient_with_several_sources(protocol):
    problem, owner = random_problem((2,)), np.array([[0, 2, 2, 1, 0], [1, 1, 1, 1, 2]])
    powers = np.random.default_rng(2).exponential(size=(2, 2, 5))
    arrays = [problem.gain_sd, problem.gain_sr, problem.gain_rd, *powers]

    def total(rates_of, a, b, c, p, q):
        return rates_of(mj.Problem(a, b, c, 1, 1), protocol, owner, p, q).sum()

    found = jax.jit(jax.grad(lambda arrays: total(mj.sum_rate, *arrays)))(arrays)
    for ours, expected in zip(
        found, gradient(functools.partial(total, support.user_rates), arrays), strict=True
    ):
        np.testing.assert_allclose(ours, expected, rtol=1e-6, atol=1e-9)


def test_user_rates_ignore_weights_and_budgets():
    problem, owner = random_problem(), [0, 2, 2, 0, 0]
    expected = support.user_rates(problem, "cf", owner, np.full(5, 50), np.full(5, 70))
    np.testing.assert_allclose(mj.user_rates(problem, "cf", owner, 50, 70), expected, rtol=1e-12)
    np.testing.assert_allclose(mj.sum_rate(problem, "cf", owner, 50, 70), expected.sum(), rtol=1e-12)


def test_rate_broadcasts_and_python_numbers_do_not_widen():
    rate = mj.rate("AF", np.ones((2, 1), np.float32), np.ones(3, np.float32), 2.0)
    assert (rate.shape, rate.dtype) == ((2, 3), np.float32)
    np.testing.assert_allclose(rate, 0.5 * np.log2(2.5), rtol=1e-6)


def test_docstring_examples():
    failed, attempted = doctest.testmod(rates)
    assert attempted and not failed


def test_traced_owner_out_of_range_gives_nan():
    problem = random_problem()
    assert np.isnan(jax.jit(lambda owner: mj.sum_rate(problem, "af", owner, 1, 1))(np.arange(5)))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mj.rate("df", 1, 1, 1), "unknown protocol 'df'"),
        (lambda: mj.rate("af", 1, -3, 1), "snr_sr is negative"),
        (lambda: mj.rate("af", 1, 1, [0, np.nan]), r"snr_rd\[1\] is NaN"),
        (lambda: mj.rate("af", 1j, 1, 1), "snr_sd is complex"),
        (lambda: mj.rate("af", [1, 2], [1, 2, 3], 1), "do not broadcast"),
        (lambda: mj.sum_rate(random_problem(), "af", np.arange(5), 1, 1), r"owner\[3\] is 3, out of range"),
        (
            lambda: mj.sum_rate(random_problem(), "af", np.zeros(5), np.ones((3, 5)), 1),
            "source_power has shape",
        ),
        (lambda: mj.sum_rate(random_problem(), "af", np.zeros(5), 1, -1), "relay_power is negative"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
