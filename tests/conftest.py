import os

import jax
import numpy as np
import pytest

from tests.support import FULL

# With 64-bit types on, precision follows the inputs, so one process tests both.
jax.config.update("jax_enable_x64", True)

# The tests' problems are small, so compiling takes far longer than solving. Unoptimised machine code
# compiles five times as fast. Child processes inherit the setting.
if not FULL:
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def optimised():
    """The machine code that users get, whose fused arithmetic rounds differently."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
