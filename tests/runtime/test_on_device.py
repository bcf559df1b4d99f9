"""Arrays on a device stay there. Virtual CPU devices stand in for GPUs, in a process of their own."""

import os
import subprocess
import sys

import pytest

from tests.support import each

SCRIPT = """
import sys
import jax, numpy as np, pytest
import marc_jax as mj
from marc_jax.model.validation import checked_owner
from marc_jax.runtime import blocks

rng, devices = np.random.default_rng(0), jax.devices()
gains = [rng.exponential(size=(4, 625, *shape)).astype("f4") for shape in ((2, 3), (2, 3), (3,))]
owner = rng.integers(2, size=(4, 625, 3), dtype="i4")

def solve(gains, owner, method="equal", **options):
    return mj.allocate_power(mj.Problem(*gains, [1, 2], 3), "direct", owner, method, **options)

def refusing(convert):
    def checked(array, *rest, **options):
        assert not isinstance(array, jax.Array) or array.size <= len(devices), "an array left its device"
        return convert(array, *rest, **options)
    return checked

rows = jax.NamedSharding(jax.sharding.Mesh(np.array(devices[2:]), "x"), jax.P("x"))
for place, options, home in [
    (devices[1], {"method": sys.argv[1]}, {devices[1]}),
    (rows, {}, set(devices[2:])),
    (devices[1], {"devices": devices[2:]}, {devices[2]}),
]:
    expected = solve(gains, owner, options.get("method", "equal"))
    placed = jax.device_put((gains, owner), place)
    # Only newer releases of JAX guard a CPU's arrays.
    jax.config.update("jax_transfer_guard_device_to_host", "disallow")
    with pytest.MonkeyPatch.context() as patch:
        for library, name in (np, "asarray"), (np, "array"), (jax, "device_get"):
            patch.setattr(library, name, refusing(getattr(library, name)))
        solution = solve(*placed, **options)
    jax.config.update("jax_transfer_guard_device_to_host", "allow")
    assert all(leaf.devices() == home for leaf in jax.tree.leaves(solution))
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6), solution, expected)

problem = mj.Problem(*jax.device_put(gains, rows), [1, 2], 3)
solution = mj.allocate_power(problem, "direct", owner, "equal")
rate = mj.sum_rate(problem, "direct", solution.owner, solution.source_power, solution.relay_power)
np.testing.assert_allclose(rate, expected.sum_rate, 1e-5)
narrow = jax.device_put(np.int8([0, 127]), devices[1])
np.testing.assert_array_equal(checked_owner(narrow, 200, (2,)), [0, 127])

def spoilt(array, value):
    array = array.copy()
    array[3, 600, 1] = value
    return jax.device_put(array, devices[1])

placed = jax.device_put(gains, devices[1])
for value, cause in (np.nan, "is NaN"), (-1, "is negative"), (np.inf, "is infinite"):
    with pytest.raises(ValueError, match=rf"gain_rd\\[3, 600, 1\\] {cause}"):
        solve([*placed[:2], spoilt(gains[2], value)], owner)
with pytest.raises(ValueError, match=r"owner\\[3, 600, 1\\] is 2, out of range"):
    solve(placed, spoilt(owner, 2))
with pytest.raises(ValueError, match=r"problem\\[3, 600\\]: gain × budget"):
    solve([*placed[:2], spoilt(gains[2], 1e30)], owner)

def no_room(*_):
    raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED")

blocks.join_on_device = no_room
heard = []
np.testing.assert_allclose(solve(placed, owner, progress=heard.append).objective, expected.objective, 1e-5)
assert sum(heard) == 2500
"""


@pytest.mark.costly
@pytest.mark.parametrize("method", each(["equal", "joint"], ["equal"]))
def test_arrays_are_checked_and_solved_where_they_are(method):
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "4", "JAX_PLATFORMS": "cpu"}
    process = subprocess.run(
        [sys.executable, "-c", SCRIPT, method], env=environment, capture_output=True, text=True
    )
    assert process.returncode == 0, process.stderr
