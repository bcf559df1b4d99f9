import gc
import os
import tempfile
from pathlib import Path

import jax
import numpy as np
import pytest

# With 64-bit types on, precision follows the inputs, so one process tests both.
jax.config.update("jax_enable_x64", True)
# Code that passes under strict promotion passes without it. Child processes inherit the settings.
for _name, _value in {"jax_numpy_rank_promotion": "raise", "jax_numpy_dtype_promotion": "strict"}.items():
    os.environ[_name.upper()] = _value
    jax.config.update(_name, _value)

_MOST_BYTES = 5 * 2**30
_COMPILATIONS = []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, seconds, **details: _COMPILATIONS.extend([details] * ("backend_compile" in event))
)


def pytest_addoption(parser):
    parser.addoption("--optimised", action="store_true", help="run on the machine code that users get")


def pytest_configure(config):
    # A cache of this run's own, which its workers and their child processes share.
    if not hasattr(config, "workerinput"):
        cache = tempfile.TemporaryDirectory(prefix="marc-jax-tests-")
        config.add_cleanup(cache.cleanup)
        os.environ["XDG_CACHE_HOME"] = cache.name
    os.environ.pop("MARC_JAX_CACHE_MIB", None)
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


@pytest.fixture(autouse=True)
def bounded_memory():
    """A worker would otherwise keep hundreds of programs and their traces. Ours load again from disk."""
    yield
    status = Path("/proc/self/statm")
    if status.exists() and int(status.read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") > _MOST_BYTES:
        from marc_jax.runtime import code_space, program

        program._turn.cache_clear()
        jax.clear_caches()
        gc.collect()
        code_space.return_freed_memory()


@pytest.fixture
def optimised():
    """Optimised machine code, whose fused arithmetic rounds differently."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


@pytest.fixture
def as_in_a_kernel():
    """For tests that call a kernel's parts themselves: the runtime lets those mix ranks."""
    with jax.numpy_rank_promotion("allow"):
        yield


@pytest.fixture
def lenient_adam(monkeypatch):
    """For examples that call Adam themselves: optax's own code fails under strict dtype promotion."""
    import optax

    from marc_jax.numerics.promotion import mixing_dtypes

    def adam(*arguments, real=optax.adam, **options):
        optimiser = real(*arguments, **options)
        return optimiser._replace(update=mixing_dtypes()(optimiser.update))

    monkeypatch.setattr(optax, "adam", adam)


@pytest.fixture
def compilations():
    """A list that grows by one with each program that XLA compiles."""
    _COMPILATIONS.clear()
    return _COMPILATIONS


@pytest.fixture(params=[np.float32, np.float64], ids=["float32", "float64"])
def dtype(request):
    return request.param
