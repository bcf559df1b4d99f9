"""What shares a compiled program, and that sharing changes no result."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import marc_jax as mj
from marc_jax.runtime import program
from marc_jax.runtime.tiling import round_up_size
from tests.support import PRECISIONS, PROTOCOLS, as_numpy, cases, check_solution, reference


def sample(sources, subcarriers, dtype, count=24):
    rng = np.random.default_rng(0)
    shapes = (count, sources, subcarriers), (count, sources, subcarriers), (count, subcarriers)
    gains = (
        rng.exponential(mean, shape).astype(dtype) for mean, shape in zip((1, 9, 9), shapes, strict=True)
    )
    return mj.Problem(*gains, subcarriers / sources, subcarriers / 2, rng.uniform(0.5, 1, (count, sources)))


def test_another_tolerance_takes_effect_without_compiling(compilations):
    problem = reference("k2_n4")[0]
    loose = as_numpy(mj.solve(problem, "direct", mj.Dual(tolerance=0.05)))
    compilations.clear()
    tight = as_numpy(mj.solve(problem, "direct", mj.Dual(tolerance=1e-7)))
    assert not compilations
    assert loose.converged.all() and tight.converged.all()
    assert tight.gap.max() <= 1e-7 and 1e-3 < loose.gap.max() <= 0.05


def test_an_optimiser_written_inline_compiles_once_and_another_is_not_taken_for_it(compilations):
    def solve(rate):
        method = mj.Gradient(max_iterations=8, optimizer=optax.sgd(rate))
        return np.asarray(mj.solve(sample(2, 4, np.float32), "direct", method).objective)

    first = solve(0.1)
    compilations.clear()
    np.testing.assert_array_equal(solve(0.1), first)
    assert not compilations
    assert solve(1e-6).mean() < 0.99 * first.mean()


def from_table(last):
    table = np.append(np.ones(5000, np.float32), np.float32(last))
    return optax.sgd(jax.jit(lambda step: jnp.asarray(table)[step]))


@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        from_table,
        lambda x: optax.lbfgs(memory_size=round(x * 10)),
        lambda x: optax.chain(optax.clip(x), optax.adam(0.1)),
        lambda x: optax.inject_hyperparams(optax.sgd)(x),
        lambda x: optax.noisy_sgd(0.1, key=jax.random.key(round(x * 10))),
        lambda x: optax.adafactor(0.1, min_dim_size_to_factor=round(x * 10)),
    ],
    ids=["rate", "table", "line search", "chain", "state", "key", "size"],
)
def test_optimisers_are_told_apart_by_what_they_compute(make):
    one, same, other = (mj.Gradient(optimizer=make(x)).outline(2, 4, np.float32) for x in (0.2, 0.2, 0.9))
    assert one == same != other


def test_an_optimiser_that_calls_python_is_known_only_by_its_address():
    def make(rate):
        return optax.sgd(lambda step: jax.pure_callback(lambda: rate, jax.ShapeDtypeStruct((), np.float32)))

    one, other = (mj.Gradient(optimizer=make(np.float32(x))).outline(2, 4, np.float32) for x in (0.1, 0.2))
    assert one != other and " at 0x" in repr(one)


def test_nearby_sizes_compile_nothing_new(compilations):
    mj.solve(sample(2, 4, np.float64), "direct")
    compilations.clear()
    problem = sample(2, 3, np.float64)
    check_solution(problem, "direct", mj.solve(problem, "direct"))
    assert not compilations


def test_padding_is_small_where_it_would_cost():
    sizes = np.arange(1, 65537)
    rounded = np.array([round_up_size(int(size)) for size in sizes])
    assert (rounded >= sizes).all() and (rounded[rounded - 1] == rounded).all()
    assert (rounded < 2 * sizes).all() and (rounded[255:] <= 1.125 * sizes[255:]).all()
    assert len(set(rounded[32:64])) == 1


ACCURACY = [pytest.mark.slow, pytest.mark.accuracy]


@pytest.mark.parametrize(
    ("protocol", "method", "sources", "size", "precision"),
    [
        ("direct", "joint", 3, 5, "float64"),
        pytest.param("af", "dual", 2, 9, "float64", marks=ACCURACY),
        pytest.param("adf", "dual", 5, 17, "float64", marks=ACCURACY),
        *cases([(protocol, "dual", 2, 9, "float64") for protocol in PROTOCOLS[1:]], []),
        *cases([("cf", "joint", 9, 33, precision) for precision in PRECISIONS], []),
        *cases([("af", "dual", 5, 17, "float64"), ("af", "dual", 2, 33, "float32")], []),
    ],
)
@pytest.mark.costly
def test_padding_changes_no_field(protocol, method, sources, size, precision):
    problem = sample(sources, size, precision)

    def solve(problem):
        if method == "dual":
            return mj.solve(problem, protocol, history=True)
        return mj.allocate_power(problem, protocol, np.arange(size) % sources, method, history=True)

    # Under `jit` nothing is padded.
    padded, plain = as_numpy(solve(problem)), as_numpy(jax.jit(solve)(problem))
    check_solution(problem, protocol, padded)
    fields = [name for name, value in vars(plain).items() if value is not None]
    if precision == "float32":
        fields = ["objective", "upper_bound", "gap", "converged"]
    for name in fields:
        close = 1e-6 if precision == "float64" else 2e-5
        np.testing.assert_allclose(getattr(padded, name), getattr(plain, name), close, close, err_msg=name)


def test_results_do_not_depend_on_how_the_work_is_cut_into_calls(monkeypatch):
    problem, real = reference("k2_n4")[0], program.Program.run
    expected = mj.solve(problem, "direct")
    assert expected.iterations.max() > 2
    monkeypatch.setattr(program, "_MOST_ROUNDS", 1)
    monkeypatch.setattr(
        program.Program, "run", lambda self, *rest: real(self._replace(first_rounds=1), *rest)
    )
    jax.tree.map(np.testing.assert_array_equal, mj.solve(problem, "direct"), expected)


def test_vmap_outside_jit_compiles_once(compilations):
    problem = sample(2, 4, np.float32)
    for _ in range(2):
        compilations.clear()
        solution = jax.vmap(lambda one: mj.allocate_power(one, "af", [0, 1, 0, 1], "equal"))(problem)
    check_solution(problem, "af", solution)
    assert not compilations
