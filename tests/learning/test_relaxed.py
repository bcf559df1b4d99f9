import jax
import numpy as np
import pytest

import marc_jax as mj
from tests import support
from tests.learning.differences import (
    elementwise_slopes,
    gradient,
    links_with_zeros,
    random_problem,
    with_zeros,
)
from tests.learning.model import plain_contributions, plain_rate, random_scores

RATES = [*((protocol, 0) for protocol in support.PROTOCOLS), ("ndf", 0.1), ("adf", 0.1)]


@pytest.mark.parametrize(("protocol", "smoothing"), [("af", 0), ("adf", 0.1)])
def test_value_and_gradient_in_every_argument(protocol, smoothing):
    problem = random_problem((2,))
    arrays = [problem.gain_sd, problem.gain_sr, problem.gain_rd, problem.weights]
    arrays += [np.exp(scores) for scores in random_scores(problem)]

    def ours(arrays):
        problem = mj.Problem(*arrays[:3], 1, 1, arrays[3])
        return mj.relaxed_rate(problem, protocol, *arrays[4:], smoothing=smoothing).sum()

    def plain(a, b, c, weights, *allocation):
        parts = plain_contributions(mj.Problem(a, b, c, 1, 1), protocol, *allocation, smoothing)
        return (weights[..., None] * parts).sum()

    value, found = jax.jit(jax.value_and_grad(ours))(arrays)
    np.testing.assert_allclose(value, plain(*arrays), rtol=1e-12)
    for slopes, expected in zip(found, gradient(plain, arrays), strict=True):
        np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("protocol", "smoothing", "dtype"), [*((*rate, np.float64) for rate in RATES), ("ndf", 0, np.float32)]
)
def test_derivatives_at_every_combination_of_zeros(protocol, smoothing, dtype):
    def ours(link):
        a, b, c, p, q, share = link[:, None]
        return mj.relaxed_rate(
            mj.Problem(a[None], b[None], c, 1, 1), protocol, share, p, q, smoothing=smoothing
        )

    def plain(a, b, c, p, q, share):
        return share * plain_rate(protocol, a * p, b * p, c * q, smoothing)

    links = [*np.repeat(links_with_zeros(), 2, axis=1)]
    links.append(np.resize(with_zeros((0.3,))[0], len(links[0])))
    hessian, slopes = jax.jit(jax.vmap(jax.jacfwd(lambda link: (jax.grad(ours)(link),) * 2, has_aux=True)))(
        np.transpose(links).astype(dtype)
    )
    assert slopes.dtype == dtype
    expected = np.transpose(elementwise_slopes(plain, links))
    np.testing.assert_allclose(slopes, expected, rtol=1e-6, atol=max(1e-8, np.finfo(dtype).eps))
    assert np.isfinite(hessian).all()


def test_whole_shares_give_the_user_rates(dtype):
    problem, owner = random_problem((2,), dtype=dtype), np.array([[0, 2, 2, 1, 0], [1, 1, 1, 1, 2]])
    q = np.exp(random_scores(problem)[2])
    share = (owner[:, None] == np.arange(3)[:, None]).astype(int)
    rates = mj.relaxed_user_rates(problem, "cf", share, 0.7, q)
    assert rates.dtype == dtype
    expected = support.user_rates(problem, "cf", owner, np.full_like(q, 0.7), q)
    np.testing.assert_allclose(rates, expected, rtol=200 * np.finfo(dtype).eps)


@pytest.mark.parametrize("function", [mj.relaxed_rate, mj.round_allocation])
@pytest.mark.parametrize(
    ("allocation", "message"),
    [
        ((np.ones((5, 3)), 1, 1), r"share has shape \(5, 3\); expected \[..., K, N\]"),
        ((1, 1, np.ones((3, 5))), r"relay_power has shape \(3, 5\); expected \[..., N\]"),
        ((1, -1, 1), "source_power is negative"),
        ((np.nan, 1, 1), "share is NaN"),
    ],
)
def test_bad_allocation_is_named(function, allocation, message):
    with pytest.raises(ValueError, match=message):
        function(random_problem(), "af", *allocation)
