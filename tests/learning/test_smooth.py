import functools

import jax
import numpy as np
import pytest

import marc_jax as mj
from tests.learning.differences import elementwise_slopes, slope, with_zeros
from tests.learning.model import plain_rate

each_df = pytest.mark.parametrize("protocol", ["ndf", "adf"])


def in_each_row(protocol, transform):
    return jax.jit(
        jax.vmap(transform(lambda snrs, smoothing: mj.smooth_rate(protocol, *snrs, smoothing)), (0, None))
    )


@each_df
def test_error_is_bounded_and_the_gradient_is_finite(protocol, dtype):
    rng = np.random.default_rng(0)
    # Whole numbers give zeros and exact ties; the scales reach down to what a softmax can give.
    snrs = np.concatenate([rng.integers(0, 4, (2000, 3)), 10 ** rng.uniform(-3, 3, (2000, 3))])
    snrs = (snrs * 10.0 ** rng.integers(-30, 12, (4000, 1))).astype(dtype)
    exact = plain_rate(protocol, *snrs.T.astype(float))
    rounding = 200 * np.finfo(dtype).eps * exact
    value_and_gradient = in_each_row(protocol, jax.value_and_grad)
    for smoothing in (0.0, 1e-3, 0.05, 0.49):
        rate, gradient = map(np.asarray, value_and_gradient(snrs, smoothing))
        assert rate.dtype == dtype
        shortfall = exact - rate
        assert (shortfall <= np.minimum(smoothing, (1 - 4**-smoothing) * exact) + rounding).all()
        most_excess = np.minimum(smoothing, (4**smoothing - 1) * exact) if protocol == "adf" else 0
        assert (-shortfall <= most_excess + rounding).all()
        assert shortfall.max() >= 0.99 * smoothing, "the bound is tight"
        assert np.isfinite(gradient).all()


@each_df
def test_derivatives_at_zeros_and_on_the_kinks(protocol):
    snrs = np.transpose(with_zeros((0.7, 1.9, 3.1), (0.4, 5.0, 0.6), (1.0, 3.0, 2.0), (2.0, 2.0, 1.0)))

    def two_orders(rate):
        return jax.jacfwd(lambda *x: (jax.grad(rate)(*x),) * 2, has_aux=True)

    derivatives = in_each_row(protocol, two_orders)
    hessian, gradient = map(np.asarray, derivatives(snrs, 0.1))
    assert np.isfinite(hessian).all()
    model = functools.partial(plain_rate, protocol, smoothing=0.1)
    np.testing.assert_allclose(
        gradient, np.transpose(elementwise_slopes(model, snrs.T)), rtol=1e-6, atol=1e-8
    )
    # The gradient is continuous wherever the source transmits.
    transmits = snrs[:, :2].any(1)
    for index, unit in enumerate(np.eye(3)):
        column = slope(lambda step, unit=unit: np.asarray(derivatives(snrs + step * unit, 0.1)[1]))
        np.testing.assert_allclose(hessian[transmits, index], column[transmits], rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize(("protocol", "smoothing"), [("ndf", 0), ("af", 0.3), ("cf", 0.3), ("direct", 0.3)])
def test_exact_without_smoothing_or_without_a_kink(protocol, smoothing):
    assert mj.smooth_rate(protocol, 1, 3, 2, smoothing) == mj.rate(protocol, 1, 3, 2)


@pytest.mark.parametrize("smoothing", [-0.1, 0.5, np.nan, [0.1, 0.2], "much", None])
def test_bad_smoothing_is_named(smoothing):
    with pytest.raises(ValueError, match="smoothing"):
        mj.smooth_rate("af", 1, 1, 1, smoothing)
