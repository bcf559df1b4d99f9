import os

import jax
import numpy as np
import pytest

# With 64-bit types on, precision follows the inputs, so one process tests both.
jax.config.update("jax_enable_x64", True)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="run on the machine code that users get")


def pytest_configure(config):
    if config.getoption("optimised"):
        return
    # The tests' problems are small, so compiling takes far longer than solving. Unoptimised machine code
    # compiles much faster. Child processes inherit the settings.
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    jax.config.update("jax_disable_most_optimizations", True)
    # So does XLA's older code generator, in the releases that have it.
    if jax.__version_info__ < (0, 11):
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.environ.get('XLA_FLAGS', '')}"


def pytest_report_header(config):
    return f"JAX {jax.__version__}, {'optimised' if config.getoption('optimised') else 'unoptimised'} code"


@pytest.fixture
def optimised():
    """Optimised machine code, whose fused arithmetic rounds differently."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
