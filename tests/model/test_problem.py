import dataclasses
import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import marc_jax as mj
from marc_jax.model.problem import checked_problem, limits_of, with_fields
from marc_jax.model.rates import checked_power
from marc_jax.model.validation import checked_owner

GOOD = {
    "gain_sd": np.ones((5, 2, 4)),
    "gain_sr": np.ones((5, 2, 4)),
    "gain_rd": np.ones((5, 4)),
    "source_budget": 1,
    "relay_budget": 1,
}


def with_entry(value):
    gain = np.ones((5, 2, 4))
    gain[3, 1, 2] = value
    return gain


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("gain_sd", np.ones(4), r"has shape \(4,\)"),
        ("gain_sd", np.ones((5, 0, 4)), "at least 1"),
        ("gain_sr", np.ones((5, 4, 2)), r"here \(5, 2, 4\)"),
        ("gain_rd", np.ones((5, 2, 4)), r"here \(5, 4\)"),
        ("gain_sr", with_entry(np.nan), r"\[3, 1, 2\] is NaN"),
        ("gain_sr", with_entry(np.inf), r"\[3, 1, 2\] is infinite"),
        ("gain_sd", with_entry(-3), r"\[3, 1, 2\] is negative \(-3\).*dB"),
        ("gain_sd", np.ones((5, 2, 4), complex), "complex.*from_coefficients"),
        ("gain_sd", np.ma.masked_invalid(with_entry(np.nan)), "masked"),
        ("gain_rd", [[1, 2], [3]], "not a rectangular array"),
        ("source_budget", np.ones(5), r"expected a scalar or \[..., K\]"),
        ("source_budget", "1 W", "must hold numbers"),
        ("relay_budget", np.ones(2), r"has shape \(2,\)"),
        ("relay_budget", None, "must hold numbers"),
        ("weights", [1, -1], "negative"),
        ("min_rate", [1, -1], r"\[1\] is negative \(-1\)\.$"),
        ("min_rate", np.nan, "is NaN"),
        ("min_rate", np.ones(5), r"expected a scalar or \[..., K\]"),
        ("min_rate", "1 Mbit/s", "must hold numbers"),
        ("total_budget", -3, "negative.*dB"),
        ("total_budget", np.inf, "is infinite"),
        ("total_budget", np.ones(2), r"has shape \(2,\)"),
    ],
)
def test_bad_fields_are_named(name, value, cause):
    with pytest.raises(ValueError, match=f"{name}.*{cause}"):
        mj.Problem(**GOOD | {name: value})


def test_sizes_past_the_limits_are_refused():
    gain = np.broadcast_to(1.0, (2, 70_000))
    with pytest.raises(ValueError, match="subcarriers.*70,000, above the limit of 65,536"):
        mj.Problem(gain, gain, gain[0], 1, 1)


def test_the_gains_set_the_precision_and_scalars_are_broadcast():
    gain = np.ones((5, 2, 4), np.float32)
    problem = mj.Problem(gain, gain, gain[:, 0], np.array([1.0, 2.0]), 3)
    assert {leaf.dtype for leaf in jax.tree.leaves(problem)} == {np.dtype(np.float32)}
    assert [leaf.shape for leaf in jax.tree.leaves(problem)[3:]] == [(5, 2), (5,), (5, 2)]
    assert mj.Problem([[1, 2]], [[3, 4]], [5, 6], 1, 1).gain_sd.dtype == np.float64


def test_coefficients_in_physical_units():
    h = np.complex64([[3e-21 + 4e-21j, 0]])
    problem = mj.Problem.from_coefficients(h, 2 * h, h[0], 1e-42, 1, 1)
    np.testing.assert_allclose(problem.gain_sr, [[100, 0]], rtol=1e-6)
    with pytest.raises(ValueError, match="noise_power must be positive"):
        mj.Problem.from_coefficients(h, h, h[0], 0, 1, 1)


each_choice_of_limits = pytest.mark.parametrize(
    "limits",
    [{}, {"min_rate": [1, 2]}, {"total_budget": 3}, {"min_rate": 1, "total_budget": np.arange(5)}],
    ids=lambda limits: "+".join(limits) or "none",
)


def check_limits(problem, limits):
    paths, leaves = zip(*jax.tree.flatten_with_path(problem)[0], strict=True)
    assert [path[0].name for path in paths[6:]] == list(limits_of(problem)) == list(limits)
    for leaf, (name, value) in zip(leaves[6:], limits.items(), strict=True):
        shape = (5, 2) if name == "min_rate" else (5,)
        expected = np.broadcast_to(np.asarray(value, problem.gain_sd.dtype), shape)
        np.testing.assert_array_equal(leaf, expected, strict=True)


@each_choice_of_limits
def test_limits_are_broadcast_leaves_only_where_given_and_survive_every_copy(limits):
    problem, h = mj.Problem(**GOOD, **limits), np.ones((5, 2, 4), np.complex64)
    for copy in (
        problem,
        mj.Problem.from_coefficients(h, h, h[:, 0], 4, 1, 1, **limits),
        checked_problem(problem),
        jax.tree.map(np.copy, problem),
        pickle.loads(pickle.dumps(problem)),
        dataclasses.replace(problem, weights=2),
        with_fields(problem, weights=2 * problem.weights),
    ):
        check_limits(copy, limits)
        assert jax.tree.structure(copy) == jax.tree.structure(problem)


def test_a_limit_can_be_added_and_removed():
    problem = dataclasses.replace(mj.Problem(**GOOD), min_rate=1, total_budget=2)
    check_limits(problem, {"min_rate": 1, "total_budget": 2})
    check_limits(dataclasses.replace(problem, min_rate=None), {"total_budget": 2})
    check_limits(with_fields(problem, total_budget=None), {"min_rate": 1})
    with pytest.raises(ValueError, match="min_rate.*is negative"):
        checked_problem(with_fields(problem, min_rate=-problem.min_rate))


def test_vmap_maps_a_limit_or_holds_it():
    limits = {"min_rate": [1, 2], "total_budget": np.arange(5)}
    problem = mj.Problem(**GOOD, **limits)
    check_limits(jax.vmap(dataclasses.replace)(problem), limits)
    held = with_fields(problem, min_rate=problem.min_rate[0])
    axes = jax.tree.map(lambda leaf: None if leaf is held.min_rate else 0, held)
    check_limits(jax.vmap(dataclasses.replace, (axes,))(held), limits)


def test_a_budget_that_would_vanish_is_refused():
    gains = np.ones((1, 2), np.float32)
    with pytest.raises(ValueError, match="relay_budget holds 1e-50, which is 0"):
        mj.Problem(gains, gains, gains[0], 1, 1e-50)


def read_only(array):
    view = array.view()
    view.flags.writeable = False
    return view


@pytest.mark.parametrize(
    "lend", [np.asarray, read_only, xr.DataArray, memoryview, lambda x: np.broadcast_to(x[:1], x.shape), list]
)
def test_no_field_changes_with_the_callers_buffer(lend, tmp_path):
    buffer = np.memmap(tmp_path / "buffer", np.float64, "w+", shape=(5, 2, 4))
    buffer[:] = 1
    links = [lend(view) for view in (buffer, buffer, buffer[:, 0])]
    others = lend(buffer[0, :, 0]), buffer[0, 0, 0, ...], lend(buffer[..., 0])
    limits = {"min_rate": others[2], "total_budget": lend(buffer[:, 0, 0])}
    problems = (
        mj.Problem(*links, *others, **limits),
        mj.Problem.from_coefficients(*links, 1, *others, **limits),
    )
    buffer[:] = 7
    assert all((leaf == 1).all() for leaf in jax.tree.leaves(problems))


def test_jax_is_never_handed_the_callers_owners_or_powers():
    owner, power = np.zeros(4, np.int32), np.ones(4)
    assert not np.shares_memory(checked_owner(owner, 2, (4,)), owner)
    assert not np.shares_memory(checked_power("relay_power", power, (5, 4), "[..., N]"), power)


def test_gains_are_copied_once_and_never_at_a_solve():
    def peak_bytes(build):
        tracemalloc.start()
        try:
            build()
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    gain = np.ones((400, 16, 128))
    problem, links = mj.Problem(gain, gain, gain[:, 0], 1, 1), (gain, gain, gain[:, 0])
    assert peak_bytes(lambda: checked_problem(problem)) < 0.1 * gain.nbytes
    assert peak_bytes(lambda: mj.Problem(*links, 1, 1)) < 2.5 * gain.nbytes
    assert peak_bytes(lambda: mj.Problem.from_coefficients(*links, 1, 1, 1)) < 3.5 * gain.nbytes
    repeated = [np.broadcast_to(link[0], link.shape) for link in links]
    assert peak_bytes(lambda: mj.Problem(*repeated, 1, 1)) < 0.1 * gain.nbytes
    on_device = jax.device_put(gain)
    assert mj.Problem(on_device, gain, gain[:, 0], 1, 1).gain_sd is on_device


def test_mixed_dtypes_under_strict_promotion():
    noise = jnp.asarray(np.int32(3))  # Known, though what `jit` computes from it is not.

    @jax.jit
    def build(h, budget):
        rows = [budget, np.float64(2)]
        return mj.Problem.from_coefficients(h, h.real.astype(jnp.bfloat16), np.ones(4, "i4"), noise, rows, 1)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        problem = build(np.full((2, 4), 3 + 3j, np.complex64), np.float32(1))
    for leaf, value in zip(jax.tree.leaves(problem), (6, 3, 1 / 3, [1, 2], 1, 1), strict=True):
        assert leaf.dtype == np.float32
        np.testing.assert_allclose(leaf, value, rtol=1e-6)
