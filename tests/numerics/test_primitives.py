import jax
import mpmath
import numpy as np
import pytest

from marc_jax.numerics import primitives

pytestmark = [pytest.mark.accuracy, pytest.mark.usefixtures("as_in_a_kernel")]


def test_logarithms_keep_their_digits(dtype):
    x = np.r_[np.logspace(-15, 30, 400), np.linspace(0.3, 3, 200)].astype(dtype)
    eps = np.finfo(dtype).eps
    both = np.r_[x, -x[x < 1]]
    np.testing.assert_allclose(
        jax.jit(primitives.log1p)(both), np.log1p(both.astype(np.longdouble)), rtol=3 * eps
    )
    with mpmath.workdps(60):
        exact = [float(mpmath.log1p(v) - v / (1 + v)) for v in map(mpmath.mpf, x.tolist())]
    np.testing.assert_allclose(jax.jit(primitives.log1p_surplus)(x), exact, rtol=12 * eps)
    assert np.isnan(jax.jit(primitives.log1p)(np.array([np.nan, np.inf], dtype))).all()


def test_cube_root_is_never_under(dtype):
    x = np.logspace(-30, 30, 20_001).astype(dtype)
    ratio = np.asarray(jax.jit(primitives.cube_root_above)(x)) / np.cbrt(x)
    assert ratio.min() >= 1 and ratio.max() < 1.1


@pytest.mark.parametrize("length", [1, 257, 3276, 65536])
def test_long_flat_rows_sum_without_drift(length):
    x = np.full(length, 0.1, np.float32)
    total = jax.jit(lambda x: primitives.row_sum(x, run=16))(x)
    assert abs(float(total) / x.sum(dtype=np.float64) - 1) < 14 * np.finfo(np.float32).eps


@pytest.mark.parametrize("rows", [1, 3, 50])
def test_running_sums_are_cumsum(rows):
    values = np.random.default_rng(0).integers(0, 9, (rows, 40)).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(primitives.running_sums)(values), values.cumsum(0))


@pytest.mark.parametrize("rows", [3, 50])
def test_first_maxima_are_argmax(rows):
    values = np.random.default_rng(0).integers(0, 3, (rows, 40)).astype(np.float32)
    np.testing.assert_array_equal(jax.jit(primitives.first_maximum)(values), values.argmax(0))
    np.testing.assert_array_equal(jax.jit(primitives.best_columns)(values), values.argmax(1))
