from fractions import Fraction

import jax
import numpy as np
import pytest

from marc_jax.numerics.projection import project_simplex

project = jax.jit(project_simplex, static_argnames="axis")


def by_sorting(row, total):
    """In exact arithmetic."""
    row, total = [Fraction(float(x)) for x in row], Fraction(float(total))
    sums = np.cumsum(sorted(row, reverse=True))
    threshold = max((partial - total) / count for count, partial in enumerate(sums, 1))
    return [float(max(x - threshold, 0)) for x in row]


@pytest.mark.parametrize("length", [1, 3, 300])
def test_matches_exact_arithmetic(length, dtype):
    rng = np.random.default_rng(length)
    x = rng.normal(size=(12, length))
    x[1] += 1e6
    x[2] = 7
    x[3] = x[3].round()
    x[4] *= 1e20
    x[5] *= 1e-20
    x[6] = -(1.2 ** np.arange(length))
    x[7] = np.where(np.arange(length), 1e-4 * x[7], 0.9)
    x, total = x.astype(dtype), np.array([1, 1, 5, 2, 1, 1e-20, 1e9, 1, 0, 1e-12, 1e6, 30], dtype)
    y = np.asarray(project(x, total))
    assert y.dtype == dtype and (y >= 0).all()
    exact = np.array([by_sorting(*pair) for pair in zip(x, total, strict=True)])
    eps = np.finfo(dtype).eps
    assert (np.abs(y - exact) <= 4 * eps * total[:, None]).all()
    np.testing.assert_allclose(y.sum(-1, dtype=float), total, rtol=16 * eps)


@pytest.mark.parametrize("length", [3, 6])
def test_another_axis_masks_and_nan(length):
    x = np.random.default_rng(0).normal(size=(length, 3))
    x[0, 1], x[1, 2] = -np.inf, np.nan
    y = project(x, 2.0, axis=0)
    np.testing.assert_allclose(y[:, 0], by_sorting(x[:, 0], 2), atol=1e-15)
    np.testing.assert_allclose(y[:, 1], [0, *by_sorting(x[1:, 1], 2)], atol=1e-15)
    assert np.isnan(y[:, 2]).any()


@pytest.mark.parametrize("length", [3, 9])
def test_derivatives(length):
    x = 2 * np.sin(np.arange(length))
    jacobian = jax.jit(jax.jacrev(project_simplex, (0, 1)))
    by_x, by_total = jacobian(x, 1.0)
    centre, h = np.array(by_sorting(x, 1)), 1e-6
    assert 1 < (centre > 0).sum() < length
    np.testing.assert_allclose(by_total, (by_sorting(x, 1 + h) - centre) / h, atol=1e-8)
    np.testing.assert_allclose(
        by_x, [(by_sorting(x + h * e, 1) - centre) / h for e in np.eye(length)], atol=1e-8
    )
    by_x, by_total = jacobian(x, 0.0)
    assert (by_x == 0).all() and (np.asarray(by_total) == (x == x.max())).all()
