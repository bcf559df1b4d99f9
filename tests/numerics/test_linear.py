import jax
import numpy as np

from marc_jax.numerics.linear import solve_positive_definite


def test_agrees_with_lapack_on_rows_that_are_decades_apart(dtype):
    rng = np.random.default_rng(0)
    root, size = rng.standard_normal((100, 5, 20)), 10 ** rng.uniform(-6, 6, (100, 5, 1))
    balanced, columns = root @ root.mT, rng.standard_normal((100, 5, 2))
    system = (size * balanced * size.mT).astype(dtype), (size * columns).astype(dtype)
    found = np.asarray(jax.jit(jax.vmap(solve_positive_definite))(*system))
    np.testing.assert_allclose(
        found * size, np.linalg.solve(balanced, columns), atol=20 * np.finfo(dtype).eps
    )
