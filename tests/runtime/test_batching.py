import dataclasses
import itertools
import types

import jax
import numpy as np
import pytest

import marc_jax as mj
from marc_jax.runtime import batching, program
from marc_jax.runtime.devices import select_devices
from marc_jax.runtime.tiling import Tile, plan_tile
from tests.support import as_numpy, check_solution, reference


def assert_same(one, other):
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-4, atol=1e-4), one, other)


def sample(count):
    return as_numpy(mj.Scenario().sample(jax.random.key(0), count))


def test_a_realisation_does_not_depend_on_the_batch_around_it():
    problem, key = sample(2500), jax.random.key(1)
    whole = mj.solve(problem, "af", "random+separate", key=key)
    check_solution(problem, "af", whole)
    np.testing.assert_array_equal(whole.owner, mj.assign_carriers(problem, "af", "random", key=key))
    np.testing.assert_array_equal(whole.iterations, whole.carrier_iterations + whole.power_iterations)
    first = mj.solve(jax.tree.map(lambda leaf: leaf[:7], problem), "af", "random+separate", key=key)
    assert_same(first, jax.tree.map(lambda leaf: leaf[:7], whole))
    last = mj.allocate_power(
        jax.tree.map(lambda leaf: leaf[-9:], problem), "af", whole.owner[-9:], "separate"
    )
    assert_same(last.source_power, whole.source_power[-9:])


@pytest.mark.parametrize("shape", [(), (0,), (2, 3)])
def test_any_batch_shape(shape):
    flat = sample(6)
    count = int(np.prod(shape))
    problem = jax.tree.map(lambda leaf: leaf[:count].reshape(shape + leaf.shape[1:]), flat)
    solution = mj.solve(problem, "af", "greedy+equal", history=True)
    check_solution(problem, "af", solution)
    assert_same(solution.objective.ravel(), mj.solve(flat, "af", "greedy+equal").objective[:count])
    assert_same(solution.carrier_history[..., -1], solution.objective)


@pytest.mark.costly
def test_under_jit_and_vmap_one_nan_spoils_only_its_own_realisation():
    problem = jax.tree.map(lambda leaf: leaf[:6].reshape(2, 3, *leaf.shape[1:]), reference("k2_n4")[0])

    @jax.jit
    @jax.vmap
    def solve(a, *rest):
        return mj.solve(mj.Problem(a, *rest), "direct")

    a, *rest = jax.tree.leaves(problem)
    clean = as_numpy(solve(a, *rest))
    assert_same(clean, mj.solve(problem, "direct"))
    a = a.copy()
    a[1, 1, 0, 2] = np.nan
    spoilt = as_numpy(solve(a, *rest))
    others = np.arange(6).reshape(2, 3) != 4
    np.testing.assert_array_equal(spoilt.converged, others)
    assert np.isnan(spoilt.objective[1, 1]) and np.isnan(spoilt.upper_bound[1, 1])
    jax.tree.map(lambda x, y: np.testing.assert_array_equal(x[others], y[others]), clean, spoilt)


def test_under_jit_a_batch_of_several_blocks_and_a_closed_over_problem():
    problem = sample(2101)
    owner = problem.gain_sd.argmax(1)
    expected = mj.allocate_power(problem, "af", owner, "equal")
    assert_same(jax.jit(lambda: mj.allocate_power(problem, "af", owner, "equal"))(), expected)
    with pytest.raises(TypeError, match="'greedy' assigns carriers on the host"):
        jax.jit(lambda problem: mj.solve(problem, "af", "greedy+equal"))(problem)


def test_other_batch_sizes_compile_nothing_new(compilations):
    problems = sample(1500), sample(37)
    mj.solve(problems[0], "af", "greedy+equal")
    compilations.clear()
    mj.solve(problems[1], "af", "greedy+equal")
    assert not compilations


@pytest.mark.costly
def test_running_out_of_memory_halves_the_tile_or_gives_advice(monkeypatch):
    problem, real, room = sample(700), program.Program.run, 256
    expected = mj.solve(problem, "af", "greedy+equal")

    def cramped(self, *inputs):
        if self.layout.block > room:
            raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
        return real(self, *inputs)

    monkeypatch.setattr(program.Program, "run", cramped)
    assert_same(mj.solve(problem, "af", "greedy+equal"), expected)
    room = 0
    with pytest.raises(MemoryError, match="K = 2 and N = 4. Use float32"):
        mj.solve(problem, "af", "greedy+equal")


@pytest.mark.parametrize("cores", [2, 3, 16])
def test_every_core_gets_a_block_of_a_small_batch(cores):
    for tile, count in itertools.product([Tile(1, 4), Tile(2, 32), Tile(8, 128)], [0, 1, 32, 33, 256, 5000]):
        size = tile.share(count, cores)
        assert tile.lanes <= size <= tile.block
        assert size <= max(-(-count // cores), tile.lanes)


def test_a_batch_that_is_shared_among_cores_gives_the_same_results(monkeypatch):
    problem, sizes, real = sample(700), [], program.Program.run

    def watched(self, block, count, *others):
        sizes.append(count)
        return real(self, block, count, *others)

    monkeypatch.setattr(program.Program, "run", watched)
    solutions = []
    for cores in (1, 4):
        monkeypatch.setattr(batching, "usable_cores", lambda cores=cores: cores)
        solutions.append(mj.solve(problem, "af", "greedy+equal"))
    assert sizes == [700, 175, 175, 175, 175]
    jax.tree.map(np.testing.assert_array_equal, *solutions)


def test_gpu_tiles_follow_the_devices_memory():
    def lanes(gib):
        gpu = types.SimpleNamespace(platform="gpu", memory_stats=lambda: {"bytes_limit": gib << 30})
        return plan_tile(gpu, 16 * 3276, 4).lanes

    assert lanes(32) == 8 * lanes(4) > 8


def test_a_missing_gpu_is_an_error_and_the_default_falls_back():
    if jax.default_backend() != "cpu":
        pytest.skip("this machine has an accelerator")
    assert select_devices() == jax.local_devices()
    with pytest.raises(ValueError, match="finds no GPU"):
        select_devices("gpu")


def test_float64_input_is_solved_in_float32_while_x64_is_off():
    problem = as_numpy(sample(1500), np.float64)
    jax.config.update("jax_enable_x64", False)
    try:
        solution = mj.solve(problem, "af", "greedy+equal")
    finally:
        jax.config.update("jax_enable_x64", True)
    check_solution(as_numpy(problem, np.float32), "af", solution)
    assert all(getattr(solution, field.name) is None for field in dataclasses.fields(solution)[8:12])
