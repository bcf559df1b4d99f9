"""Problems with a relay axis or blocks. Every axis has the same length, so that shapes cannot show a swap."""

import dataclasses
import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import marc_jax as mj
from marc_jax.model.problem import aligned_with, checked_problem, with_fields

DIMS = ("draw", "relay", "source", "tone")
LABELS = {"draw": [10, 11, 12], "relay": ["y", "z", "x"], "source": ["c", "a", "b"], "tone": [0.5, 1.5, 2.5]}
SPANS = {
    "gain_sd": ("draw", "source", "tone"),
    "gain_sr": DIMS,
    "gain_rd": ("draw", "relay", "tone"),
    "source_budget": ("draw", "source"),
    "relay_budget": ("draw", "relay"),
}
rng = np.random.default_rng(0)
FIELDS = {
    name: xr.DataArray(rng.exponential(size=(3,) * len(dims)), {dim: LABELS[dim] for dim in dims}, dims)
    for name, dims in SPANS.items()
}
PLAIN = {name: field.values for name, field in FIELDS.items()}
SD, SR, RD, BUDGET, RELAY_BUDGET = FIELDS.values()


def check_holds(problem, **expected):
    for name, values in (PLAIN | expected).items():
        np.testing.assert_array_equal(
            getattr(problem, name), np.broadcast_to(values, PLAIN[name].shape), strict=True
        )


def renamed(**names):
    return {
        name: field.rename({old: new for old, new in names.items() if old in field.dims})
        for name, field in FIELDS.items()
    }


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain_rd": np.ones((3, 2, 3))}, r"gain_rd has shape.*here \(3, 3, 3\).*axis of 3 relays"),
        ({"gain_rd": np.ones((3, 3))}, r"gain_rd has shape.*expected \[..., R, N\]"),
        ({"gain_sr": np.ones((3, 3, 3))}, "gain_rd has shape.*gain_sr needs their axis too"),
        ({"gain_sr": np.ones((3, 3, 2, 3))}, r"gain_sr has shape.*or \[..., R, K, N\]"),
        ({"gain_sr": np.ones((3,) * 5)}, "gain_sr has shape"),
        ({"relay_budget": np.ones(2)}, r"relay_budget has shape \(2,\); expected a scalar or \[..., R\]"),
        ({"gain_sr": np.ones((3, 0, 3, 3)), "gain_rd": np.ones((3, 0, 3))}, r"relays \(R\).*at least 1"),
        ({"gain_sr": np.ones((3, 17, 3, 3)), "gain_rd": np.ones((3, 17, 3))}, "17, above the limit of 16"),
        *(
            ({"block_size": size}, "block_size must be a whole number of at least 1")
            for size in (0, -1, 1.5, True, "12", None, [2], np.array(0))
        ),
    ],
)
def test_bad_shapes_and_block_sizes_are_named(change, message):
    with pytest.raises(ValueError, match=message):
        mj.Problem(**PLAIN | change)


@pytest.mark.parametrize("relays", [1, 16])
@pytest.mark.parametrize(("block_size", "blocks"), [(1, 5), (np.int64(2), 3), (np.array(5), 1), (9, 1)])
def test_sizes(relays, block_size, blocks):
    links = np.ones((2, 5)), np.ones((relays, 2, 5)), np.ones((relays, 5))
    problem = mj.Problem(*links, 1, 1, block_size=block_size)
    assert (problem.has_relay_axis, problem.relays, problem.blocks) == (True, relays, blocks)
    assert problem.relay_budget.shape == (relays,) and type(problem.block_size) is int


def test_relays_and_blocks_survive_every_copy():
    problem = mj.Problem(**PLAIN, block_size=2)
    assert len(jax.tree.leaves(problem)) == 6
    assert jax.tree.structure(problem) != jax.tree.structure(mj.Problem(**PLAIN))
    for copy in (
        checked_problem(problem),
        jax.tree.map(np.copy, problem),
        pickle.loads(pickle.dumps(problem)),
        dataclasses.replace(problem, weights=2),
        with_fields(problem, weights=2 * problem.weights),
        jax.vmap(dataclasses.replace)(problem),
    ):
        check_holds(copy)
        assert copy.block_size == 2 and jax.tree.structure(copy) == jax.tree.structure(problem)
    one = jax.tree.map(lambda leaf: leaf[0], problem)
    assert (one.batch_shape, one.relays, one.blocks) == ((), 3, 2)


def test_a_traced_block_size_is_refused():
    with pytest.raises(TypeError, match="block_size.*cannot be traced"):
        jax.eval_shape(lambda size: mj.Problem(**PLAIN, block_size=size), 2)


@pytest.mark.parametrize("name", ["relay", "Relays", "node"])
def test_any_field_or_all_of_them_may_be_transposed(name):
    fields = renamed(relay=name)
    for order in itertools.permutations(fields["gain_sr"].dims):
        transposed = {field: x.transpose(*order, missing_dims="ignore") for field, x in fields.items()}
        check_holds(mj.Problem(**transposed))
        for field in "gain_sd", "gain_sr", "gain_rd":
            check_holds(mj.Problem(**fields | {field: transposed[field]}))


def test_budgets_and_noise_broadcast_by_name():
    by_draw, by_relay = RELAY_BUDGET[:, 0], RELAY_BUDGET[0]
    check_holds(mj.Problem(**FIELDS | {"relay_budget": by_draw}), relay_budget=by_draw.values[:, None])
    check_holds(mj.Problem(**FIELDS | {"relay_budget": by_relay[::-1]}), relay_budget=by_relay.values)
    problem = mj.Problem.from_coefficients(SD, 1j * SR.T, RD.T, by_draw, BUDGET, RELAY_BUDGET.T, block_size=2)
    np.testing.assert_allclose(problem.gain_sr, SR**2 / by_draw, rtol=1e-13)
    np.testing.assert_allclose(problem.gain_rd, RD**2 / by_draw, rtol=1e-13)
    np.testing.assert_array_equal(problem.relay_budget, RELAY_BUDGET)
    assert problem.block_size == 2
    with pytest.raises(ValueError, match="noise_power cannot vary along 'relay', the axis of relays"):
        mj.Problem.from_coefficients(SD, SR, RD, by_relay, 1, 1)


def each_relay(field):
    return list(field.transpose("relay", ...))


@pytest.mark.parametrize(
    "change",
    [
        {"gain_rd": RD[:, [1, 2, 0]], "relay_budget": RELAY_BUDGET.to_pandas().T.sort_index()},
        {"gain_sr": SR[::-1, :, ::-1, ::-1]},
        {"gain_sr": SR.values, "gain_rd": RD.T},
        {"gain_sd": SD.values},
        {"gain_rd": RD.values, "relay_budget": RELAY_BUDGET.values},
        {"gain_sr": SR.rename(source="link")},
        {"gain_sr": each_relay(SR), "gain_rd": each_relay(RD)},
        {"gain_sr": each_relay(SR), "gain_rd": RD.T},
        PLAIN | {"relay_budget": RELAY_BUDGET},
        {name: xr.DataArray(values) for name, values in PLAIN.items()},
        renamed(draw="b", relay="r", source="k", tone="n"),
    ],
)
def test_what_leaves_no_doubt_is_read(change):
    check_holds(mj.Problem(**FIELDS | change))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (renamed(relay="trial"), "gain_sr has the axes.*One must count relays"),
        ({"gain_sd": SD[0], "gain_sr": SR[:, 0], "gain_rd": RD[:, 0]}, "One must count relays"),
        ({"gain_sr": SR[:, 0]}, "gain_rd has the axes.*For several relays"),
        ({"gain_sr": SR[:, 0], "gain_rd": RD[0]}, "gain_rd has the axes.*For several relays"),
        ({"gain_sr": SR[0]}, "gain_sr has the axes.*be matched"),
        ({"gain_rd": RD[:, 0]}, r"gain_rd has shape.*expected \[..., R, N\]"),
        ({"gain_rd": RD[:, :2]}, "gain_rd has 2 entries along 'relay', but gain_sr has 3"),
        ({"gain_rd": RD.assign_coords(relay=list("xyw"))}, r"gain_rd has the labels.*but gain_sr has \[y"),
        ({"source_budget": RELAY_BUDGET}, "source_budget cannot vary along 'relay'"),
        ({"total_budget": RELAY_BUDGET[0]}, "total_budget cannot vary along 'relay'"),
        ({"relay_budget": BUDGET}, "relay_budget cannot vary along 'source'"),
        (
            {"gain_sr": SR.rename(relay="x", source="y"), "gain_rd": RD.values},
            "gain_sr has the axes.*matched",
        ),
        (
            {"gain_sr": SR.transpose("relay", ...), "gain_rd": RD.values},
            "order of gain_rd's axes is ambiguous",
        ),
        ({"gain_sr": each_relay(SR), "gain_rd": list(RD.values)}, "order of gain_rd's axes is ambiguous"),
        ({"gain_sd": SD.T, "gain_sr": SR.values}, "order of gain_sr's axes is ambiguous"),
        ({"gain_sd": SD.values, "gain_sr": SR.transpose("relay", ...)}, "gain_sr's axes is ambiguous"),
        (PLAIN | {"relay_budget": RELAY_BUDGET.T}, "relay_budget has the axes.*be matched"),
        (PLAIN | {"source_budget": RELAY_BUDGET}, "source_budget has the axes.*be matched"),
    ],
)
def test_what_is_ambiguous_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        mj.Problem(**FIELDS | change)


def test_a_relay_axis_that_gain_sd_has_too_counts_realisations():
    problem = mj.Problem(SD[0].expand_dims(relay=LABELS["relay"]), SR[0].T, RD[0], 1, RELAY_BUDGET[0])
    assert problem.batch_shape == (3,) and not problem.has_relay_axis
    np.testing.assert_array_equal(problem.gain_sr, SR[0])


def test_tables():
    sd, rd = SD[0].to_pandas(), RD[0].to_pandas()
    budget = pd.Series({"x": 3, "y": 1, "z": 2})
    problem = mj.Problem(sd, SR[0], rd.sort_index(), 1, budget)
    np.testing.assert_array_equal(problem.gain_rd, rd)
    assert problem.relay_budget.tolist() == [1, 2, 3]


def test_allocations_follow_the_problem():
    problem = checked_problem(pickle.loads(pickle.dumps(mj.Problem(**FIELDS))))
    power = SD.isel(source=0)
    given = {"power": power.T[::-1], "plain": power.values, "share": SD.T, "by_relay": RD.T[:, ::-1]}
    found = aligned_with(problem, given, ("BN", "BN", "BKN", "BRN"))
    for array, expected in zip(found, (power, power, SD, RD), strict=True):
        np.testing.assert_array_equal(array, expected.values, strict=True)
    for target, message in (problem, "cannot vary along 'relay'"), (mj.Problem(**PLAIN), "has the axes"):
        with pytest.raises(ValueError, match=f"owner {message}"):
            aligned_with(target, {"owner": RD[0]}, ["BN"])
