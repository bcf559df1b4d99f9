import jax
import numpy as np
import pytest

from marc_jax.numerics.linear import solve_arrow, solve_definite

pytestmark = pytest.mark.usefixtures("as_in_a_kernel")


def check_against_lapack(solve, balanced, dtype, *more):
    """With rows that are decades apart."""
    rng = np.random.default_rng(1)
    size, column = 10 ** rng.uniform(-6, 6, balanced.shape[:2]), rng.standard_normal(balanced.shape[:2])
    system = (size[..., None] * balanced * size[:, None]).astype(dtype), (size * column).astype(dtype)
    found = np.asarray(jax.jit(jax.vmap(lambda *one: solve(*one, *more)))(*system))
    expected = np.linalg.solve(balanced, column[..., None])[..., 0]
    np.testing.assert_allclose(found * size, expected, atol=20 * np.finfo(dtype).eps)


def positive_definite(size):
    root = np.random.default_rng(0).standard_normal((100, size, 4 * size))
    return root @ root.mT


@pytest.mark.parametrize("size", [5, 53])
def test_positive_definite(size, dtype):
    check_against_lapack(solve_definite, positive_definite(size), dtype)


@pytest.mark.parametrize("size", [11, 51])
def test_definite_with_either_sign(size, dtype):
    signs = np.where(np.arange(size) % 3 == 1, -1, 1).astype(dtype)
    matrix = positive_definite(size) * np.maximum(signs[:, None], signs)
    check_against_lapack(solve_definite, matrix, dtype, signs)


def test_arrow(dtype):
    is_kept = np.eye(5, dtype=bool)
    is_kept[-1] = is_kept[:, -1] = True
    check_against_lapack(solve_arrow, positive_definite(5) * is_kept, dtype)
