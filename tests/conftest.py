import jax
import numpy as np
import pytest

# With 64-bit types on, precision follows the inputs, so one process tests both.
jax.config.update("jax_enable_x64", True)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
