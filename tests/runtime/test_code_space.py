import platform
import subprocess
import sys

import pytest

from tests.support import each

# In a process of its own, since it drops every compiled program.
SCRIPT = """
import sys
from pathlib import Path
import jax, numpy as np
import marc_jax as mj
from marc_jax.runtime import code_space

def mappings():
    return Path("/proc/self/maps").read_text().count("\\n")

def rate(subcarriers, method):
    gains = np.ones((2, 1, subcarriers), np.float32)
    problem = mj.Problem(gains, gains, gains[:, 0], subcarriers, 1)
    return mj.allocate_power(problem, "direct", [0] * subcarriers, method).sum_rate

users_own = jax.jit(lambda x: traces.append(x))
traces = []
users_own(0)
call = jax.jit(rate, static_argnums=(0, 1)) if sys.argv[2] == "jit" else rate
call(1, "equal")
before = mappings()
call(2, "separate")
crowded = mappings()
assert not code_space.is_crowded()
code_space._LIMIT = Path(sys.argv[1])
code_space._LIMIT.write_text(str(int((before + crowded) / 2 / code_space._MOST_USED)))
np.testing.assert_allclose(call(3, "equal"), 0.5, rtol=1e-6)
assert mappings() < (before + crowded) / 2, (before, crowded, mappings())
users_own(0)
assert len(traces) == (2 if sys.argv[2] == "jit" else 1)
"""


@pytest.mark.costly
@pytest.mark.skipif(sys.platform != "linux", reason="the limit is Linux's")
@pytest.mark.parametrize("mode", each(["eager", "jit"], ["eager"]))
def test_code_is_released_before_the_mappings_run_out_and_the_users_own_last(tmp_path, mode):
    command = [sys.executable, "-c", SCRIPT, str(tmp_path / "limit"), mode]
    finished = subprocess.run(command, capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


FREED_MEMORY = """
import ctypes
from pathlib import Path
import numpy as np
import marc_jax as mj

def resident():
    return int(Path("/proc/self/statm").read_text().split()[1])

gains = np.ones((2, 2, 7), np.float32)
mj.allocate_power(mj.Problem(gains, gains, gains[:, 0], 1, 1), "af", [0] * 7, "separate")
before = resident()
ctypes.CDLL(None).malloc_trim(0)
print(1 - resident() / before)
"""


@pytest.mark.costly
@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="the allocator is glibc's")
def test_what_compiling_freed_goes_back_to_the_system(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    finished = subprocess.run([sys.executable, "-c", FREED_MEMORY], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr
    assert float(finished.stdout) < 0.03
