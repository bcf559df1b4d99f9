"""Every axis has the same length here, so that shapes cannot show a swap."""

import itertools
import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import marc_jax as mj
from marc_jax.learning import relaxed_rate
from marc_jax.model.foreign_arrays import read_array
from marc_jax.model.named_axes import align, align_elementwise
from marc_jax.model.problem import aligned_with, checked_problem

DIMS = ("draw", "source", "tone")
LABELS = {"draw": [10, 11, 12], "source": ["c", "a", "b"], "tone": 3.5e9 + 15e3 * np.arange(3)}
SPANS = {
    "gain_sd": DIMS,
    "gain_sr": DIMS,
    "gain_rd": ("draw", "tone"),
    "source_budget": ("draw", "source"),
    "relay_budget": ("draw",),
    "weights": ("draw", "source"),
}
rng = np.random.default_rng(0)
FIELDS = {
    name: xr.DataArray(rng.exponential(size=(3,) * len(dims)), {dim: LABELS[dim] for dim in dims}, dims)
    for name, dims in SPANS.items()
}
PLAIN = {name: field.values for name, field in FIELDS.items()}
SD, SR, RD, BUDGET, RELAY_BUDGET, WEIGHTS = FIELDS.values()


def check_read(fields, **expected):
    problem = mj.Problem(**fields)
    for name, values in (PLAIN | expected).items():
        np.testing.assert_array_equal(getattr(problem, name), np.broadcast_to(values, PLAIN[name].shape))


def each_field(change):
    return {name: change(field) for name, field in FIELDS.items()}


def renamed(field, *names):
    return field.rename({old: new for old, new in zip(DIMS, names, strict=True) if old in field.dims})


@pytest.mark.parametrize("order", list(itertools.permutations(DIMS)), ids="-".join)
def test_any_field_or_all_of_them_may_be_transposed(order):
    transposed = each_field(lambda field: field.transpose(*order, missing_dims="ignore"))
    check_read(transposed)
    for name in FIELDS:
        check_read(FIELDS | {name: transposed[name]})


def test_limits_are_aligned_by_name_and_label():
    limits = {"min_rate": WEIGHTS.T[::-1], "total_budget": RELAY_BUDGET[::-1]}
    from_coefficients = mj.Problem.from_coefficients(SD.T, SR, RD, 1, BUDGET, 1, **limits)
    for problem in mj.Problem(**FIELDS, **limits), from_coefficients:
        np.testing.assert_array_equal(problem.min_rate, PLAIN["weights"])
        np.testing.assert_array_equal(problem.total_budget, PLAIN["relay_budget"])
    by_draw = mj.Problem(**FIELDS, min_rate=RELAY_BUDGET).min_rate
    np.testing.assert_array_equal(by_draw.T, [PLAIN["relay_budget"]] * 3)
    for name, wrong, dim in ("min_rate", RD[0], "tone"), ("total_budget", BUDGET[0], "source"):
        with pytest.raises(ValueError, match=f"{name} cannot vary along '{dim}'"):
            mj.Problem(**FIELDS, **{name: wrong})


def test_unusual_names_follow_gain_sd_and_are_refused_where_it_does_not_tell():
    fields = each_field(lambda field: renamed(field, "n", "m", "k"))
    check_read(fields | {"gain_sr": fields["gain_sr"].T, "weights": fields["weights"].T})
    check_read(fields | {"gain_rd": fields["gain_rd"].T})
    for change in {"gain_sd": fields["gain_sd"].T}, {"gain_sd": fields["gain_sd"].transpose("m", ...)}:
        with pytest.raises(ValueError, match="gain_sd has the axes.*counts subcarriers is ambiguous"):
            mj.Problem(**fields | change)


@pytest.mark.parametrize("names", [("B", "K", "N"), ("Realizations", "ue_id", "frequency_hz")])
def test_usual_names_tell_the_subcarriers_from_the_batch(names):
    check_read(each_field(lambda field: renamed(field, *names).T))


def test_several_batch_axes_take_the_order_of_gain_sd():
    scale = xr.DataArray([1.0, 2, 3], dims="frequency")
    problem = mj.Problem((scale * SD), SR * scale, RD * scale, BUDGET, scale)
    np.testing.assert_array_equal(problem.gain_sr, np.multiply.outer(scale.values, SR.values))
    np.testing.assert_array_equal(problem.relay_budget, np.tile(scale.values[:, None], 3))


def test_budgets_and_noise_broadcast_by_name():
    check_read(FIELDS | {"source_budget": RELAY_BUDGET}, source_budget=RELAY_BUDGET.values[:, None])
    for noise in RELAY_BUDGET, RD.T, RD[0, ::-1]:
        problem = mj.Problem.from_coefficients(1j * SD, SR.T, RD, noise, BUDGET.T, 1)
        np.testing.assert_allclose(problem.gain_sr, (SR**2 / noise).transpose(*DIMS))
        np.testing.assert_array_equal(problem.source_budget, BUDGET)


@pytest.mark.parametrize("name", list(FIELDS)[1:])
def test_labels_take_the_order_of_gain_sd(name):
    check_read(FIELDS | {name: FIELDS[name].isel(dict.fromkeys(SPANS[name], [1, 2, 0]))})


@pytest.mark.parametrize(
    "change",
    [
        {"gain_rd": RD.assign_coords(tone=RD.tone.astype("f4"))[:, [1, 2, 0]]},
        {"gain_rd": RD.values, "gain_sr": SR.transpose("source", ...)},
        {"gain_sd": SD.values},
        {"gain_sr": SR.rename(source="link"), "weights": WEIGHTS.rename(source="user")},
        {"gain_sr": SR.variable.T},
        {"gain_sr": [SR[0], SR[1].T, SR[2, ::-1]]},
        {"weights": WEIGHTS.to_pandas().T.sort_index(), "relay_budget": RELAY_BUDGET.to_pandas()[::-1]},
        {name: xr.DataArray(values) for name, values in PLAIN.items()},
        each_field(lambda field: field.assign_coords(draw=[1, 1, 2])),
    ],
)
def test_what_leaves_no_doubt_is_read(change):
    check_read(FIELDS | change)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"gain_sr": SR.rename(source="link").transpose("link", ...)}, "gain_sr has the axes.*be matched"),
        ({"gain_sr": renamed(SR, "x", "y", "z")}, "gain_sr has the axes.*be matched"),
        ({"weights": RELAY_BUDGET.rename(draw="trial")}, "weights has the axes.*be matched"),
        ({"relay_budget": BUDGET[0]}, "relay_budget cannot vary along 'source', the axis of sources"),
        ({"gain_rd": SD[0]}, "counts sources is ambiguous"),
        ({"gain_sr": SR.assign_coords(source=list("abd"))}, r"gain_sr has the labels \[a, b, d\]"),
        ({"gain_rd": RD.assign_coords(tone=RD.tone + 15e3)}, "gain_rd has the labels"),
        ({"weights": WEIGHTS[:, :1]}, r"weights has the labels \[c\]"),
        ({"weights": WEIGHTS[:, :2]}, "weights has 2 entries along 'source', but gain_sd has 3"),
        ({"gain_sd": SD.T, "gain_rd": RD.values}, "order of gain_rd's axes is ambiguous"),
        ({"gain_sd": SD.values, "gain_sr": SR.T}, "order of gain_sd's axes is ambiguous"),
        (PLAIN | {"gain_rd": RD.T}, "gain_rd has the axes.*be matched"),
        (PLAIN | {"source_budget": BUDGET, "weights": WEIGHTS[:, ::-1]}, "weights has the labels"),
        (
            PLAIN | {"source_budget": renamed(BUDGET, *"xyz"), "weights": renamed(WEIGHTS, *"xyz").T},
            "weights and source_budget have the axis 'y' in different places",
        ),
    ],
)
def test_what_is_ambiguous_is_refused(change, message):
    with pytest.raises(ValueError, match=message):
        mj.Problem(**FIELDS | change)


def test_tables_without_names_are_aligned_by_their_labels():
    table = pd.DataFrame(SD.values[0], index=list("abc"), columns=list("xyz"))
    problem = mj.Problem(table, table.iloc[::-1, ::-1], table.iloc[0, ::-1], pd.Series([1, 2, 3]), 1)
    np.testing.assert_array_equal(problem.gain_sr, table)
    np.testing.assert_array_equal(problem.gain_rd, table.iloc[0])
    np.testing.assert_array_equal(problem.source_budget, [1, 2, 3])
    rows = mj.Problem(table.iloc[:1], table.iloc[1:2], table.iloc[2], 1, 1)
    np.testing.assert_array_equal(rows.gain_sr, table.iloc[1:2])
    with pytest.raises(ValueError, match="gain_sr has the labels.*transposed"):
        mj.Problem(table, table.T, table.iloc[0], 1, 1)


def test_plain_arrays_with_names_beside_them():
    arrays, _ = align({name: (field.values.T, field.dims[::-1]) for name, field in FIELDS.items()})
    jax.tree.map(np.testing.assert_array_equal, arrays, PLAIN)


def test_owners_and_powers_follow_the_problem_through_checks_and_pickles():
    problem = checked_problem(pickle.loads(pickle.dumps(mj.Problem(**FIELDS))))
    assert jax.tree.structure(problem) == jax.tree.structure(mj.Problem(**PLAIN))
    given = {"relay_power": RD.T[::-1], "share": SR.T, "source_power": 1}
    relay_power, share, source_power = aligned_with(problem, given, ("BN", "BKN", "BKN"))
    np.testing.assert_array_equal(relay_power, RD)
    np.testing.assert_array_equal(share, SR)
    assert type(source_power) is int
    with pytest.raises(ValueError, match="owner has the axes.*be matched with the problem's"):
        aligned_with(mj.Problem(**PLAIN), {"owner": RD.T}, ["BN"])


def test_elementwise_arguments_follow_the_one_with_most_axes():
    given = {"relay": RD.T, "direct": SD, "number": 2.0}
    arrays = align_elementwise({name: read_array(name, value) for name, value in given.items()})
    np.testing.assert_array_equal(arrays["direct"] * arrays["relay"] * arrays["number"], SD * RD * 2)


@pytest.mark.costly
def test_functions_of_an_allocation_align_it():
    problem, owner = mj.Problem(**FIELDS), SD.argmax("source")
    for function, given in [
        (lambda *arrays: mj.user_rates(problem, "af", *arrays), (owner, RD, 2 * RD)),
        (lambda owner: mj.allocate_power(problem, "direct", owner, "equal").owner, (owner,)),
        (lambda *arrays: relaxed_rate(problem, "af", *arrays), (SD, SR, RD)),
        (lambda *arrays: mj.rate("af", SD, *arrays), (SR, SD)),
    ]:
        expected = function(*(array.values for array in given))
        np.testing.assert_array_equal(function(*(array.T[::-1] for array in given)), expected)


def test_n_does_not_overrule_the_documented_order():
    check_read(each_field(lambda field: renamed(field, "n", "k", "freq")))
    with pytest.warns(UserWarning, match="the last is taken for subcarriers"):
        check_read(each_field(lambda field: renamed(field, "n", "k", "m")))


def test_scalars_may_share_an_axis_of_length_one():
    scalar = xr.DataArray([2.0], dims="one")
    check_read(FIELDS | {"source_budget": scalar, "relay_budget": scalar}, source_budget=2, relay_budget=2)


@pytest.mark.parametrize("labels", [[0, np.nan, 1], np.array(["2020", "NaT", "2021"], "M8[ns]")])
def test_a_missing_label_matches_itself(labels):
    check_read(each_field(lambda field: field.assign_coords(draw=labels)))


def test_the_two_links_may_be_rows_of_one_array():
    fields = each_field(lambda field: renamed(field, "draw", "link", "tone"))
    check_read(fields | {"gain_sr": fields["gain_sr"].assign_coords(link=["c-r", "a-r", "b-r"])})
    with pytest.raises(ValueError, match="gain_sr has the labels"):
        mj.Problem(**FIELDS | {"gain_sr": SR.assign_coords(source=list("xyz"))})


def test_a_table_may_lack_a_label():
    table = pd.DataFrame(SD.values[0], pd.array(["a", None, "b"], "string"))
    np.testing.assert_array_equal(mj.Problem(table, table[::-1], RD.values[0], 1, 1).gain_sr, table)
