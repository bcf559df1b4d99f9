"""Several relays in problem files."""

import itertools
import warnings
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, labelled, write
from tests.support import FIELDS

KINDS = ["npz", "h5", "v7", "v7.3"]
SPANS = dict(zip(FIELDS, ["BKN", "BRKN", "BRN", "BK", "BR", "BK"], strict=True))
ORDERS = ["".join(order) for order in itertools.permutations("BRKN")]
SCALARS = {"source_budget": 2.0, "relay_budget": 3.0, "weights": 1.0}
VALUES = arrays(relays=3)
#: Shapes cannot show a swap here.
SQUARE = arrays((2,), 2, 2, relays=2)


def stored_as(order, values):
    return {
        name: np.einsum(f"{span}->{''.join(letter for letter in order if letter in span)}", values[name])
        for name, span in SPANS.items()
    }


def saved(folder, data, engine="scipy"):
    data.to_netcdf(folder / "p.nc", engine=engine)
    return folder / "p.nc"


@pytest.mark.parametrize("name", ["relays", "blocks", "mixed"])
def test_the_reference_sets_load(name):
    path = Path(__file__).parents[1] / "data" / f"{name}.npz"
    with np.load(path) as stored:
        assert_holds(load_problem(path), dict(stored), rtol=0)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("batch", [(), (5,), (4, 5)])
def test_the_problems_own_order_needs_no_flag(tmp_path, kind, batch):
    values = arrays(batch, relays=3)
    assert_holds(load_problem(write(tmp_path, kind, values)), values, rtol=0)


@pytest.mark.parametrize("kind", ["npz", pytest.param("v5", marks=pytest.mark.costly)])
def test_every_stated_order_is_followed(tmp_path, kind):
    for order in ORDERS:
        assert_holds(load_problem(write(tmp_path, kind, stored_as(order, SQUARE)), axes=order), SQUARE)


@pytest.mark.parametrize("order", ["KNRB", "KNBR", "RBKN"])
@pytest.mark.parametrize("sizes", [((1,), 2, 7, 3), ((5,), 2, 7, 1), ((5,), 2, 1, 3), ((5,), 1, 7, 3)])
def test_matlab_may_drop_any_last_axis(tmp_path, order, sizes):
    values = arrays(*sizes)
    # Without a batch axis in the file there is none in the problem.
    is_dropped = sizes[0] == (1,) and order != "RBKN"
    expected = {name: value[0] for name, value in values.items()} if is_dropped else values
    assert_holds(load_problem(write(tmp_path, "v7.3", stored_as(order, values)), axes=order), expected)


def test_an_axis_of_one_relay_counts_only_if_it_is_stated(tmp_path):
    path = write(tmp_path, "npz", arrays(relays=1))
    assert_holds(load_problem(path), arrays())
    assert_holds(load_problem(path, axes="BRKN"), arrays(relays=1))


@pytest.mark.parametrize("budgets", [{}, SCALARS], ids=["arrays", "scalars"])
@pytest.mark.parametrize(
    "sizes",
    [
        sizes if sizes[0] + sizes[3] == 4 else pytest.param(sizes, marks=pytest.mark.slow)
        for sizes in itertools.product([2, 3], [2, 3], [4], [2, 3, 4])
    ],
    ids=str,
)
def test_a_mat_file_is_never_misread_in_silence(tmp_path, budgets, sizes):
    values = arrays(sizes[:1], *sizes[1:])
    for order in ORDERS:
        path = write(tmp_path, "v5", stored_as(order, values) | budgets)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                problem = load_problem(path)
            except ValueError as error:
                assert "--axes" in str(error)
                continue
        if problem.gain_sr.shape == values["gain_sr"].shape:
            assert_holds(problem, values | budgets)
        else:
            assert f"{order} (R = {sizes[3]}, K = {sizes[1]}" in str(caught[0].message)


def test_an_order_without_r_serves_only_where_the_sizes_place_it(tmp_path):
    assert_holds(load_problem(write(tmp_path, "v7", stored_as("KNBR", VALUES)), axes="KNB"), VALUES)
    with pytest.raises(ValueError, match="axis of gain_sr .* counts relays is ambiguous.*BRKN.* or RBKN"):
        load_problem(write(tmp_path, "npz", SQUARE), axes="BKN")


def test_budgets_for_each_relay(tmp_path):
    values = arrays((3,), relays=3)
    each = values | {"relay_budget": np.tile([1.0, 2, 4], (3, 1))}
    for kind in "npz", "v7":
        path = write(tmp_path, kind, values | {"relay_budget": [1.0, 2, 4]})
        assert_holds(load_problem(path, axes="BRKN"), each)
        assert_holds(load_problem(write(tmp_path, kind, values), axes="BRKN", relay_budget=[1, 2, 4]), each)
    column = values | {"relay_budget": np.array([[1.0], [2], [4]])}
    assert load_problem(write(tmp_path, "npz", column)).relay_budget[:, 0].tolist() == [1, 2, 4]
    with pytest.raises(ValueError, match="one value a relay or one a realisation; store it as 3x3"):
        load_problem(write(tmp_path, "v7", column), axes="BRKN")


@pytest.mark.parametrize("prefix", ["gain", "h"])
def test_every_relay_shares_the_noise_and_its_dead_subcarriers(tmp_path, prefix):
    values, noise = arrays((3,), 3, 3, relays=3), np.arange(1.0, 10).reshape(3, 3)
    stored, expected = dict(values), dict(values)
    for name in FIELDS[:3]:
        gain = stored.pop(name)
        stored[name.replace("gain", prefix)] = np.sqrt(gain) if prefix == "h" else gain
        expected[name] = np.einsum("b...n,bn->b...n", gain, (noise != 2) / noise)
    path = write(tmp_path, "npz", stored)
    assert_holds(
        load_problem(path, noise_power=np.where(noise == 2, np.nan, noise), nan_as_dead=True), expected
    )


@pytest.mark.parametrize(
    ("change", "axes", "message"),
    [
        ({"gain_rd": np.ones((5, 4, 7))}, None, r"gain_rd is 5x4x7 where 5x3x7 is expected.*BRKN \(R = 3"),
        ({"gain_rd": np.ones((5, 7))}, None, "gain_rd is 5x7 where 5x3x7 is expected"),
        ({"gain_sr": np.ones((5, 2, 7))}, None, "For several relays, gain_sr needs their axis as well"),
        ({"relay_budget": np.ones(5)}, None, "relay_budget is 5 where 5x3 or 3 or scalar is expected"),
        ({"relay_budget": np.ones(4)}, "BKN", "relay_budget is 4 where 5x3 or 3 or scalar is expected"),
        (arrays(relays=17), None, r"relays \(R\) is 17, above the limit of 16"),
        (stored_as("RBKN", VALUES), None, "gain_sr is 3x5x2x7 where 5x3x2x7 is expected.*--axes: RBKN"),
        ({}, "BKRN", "gain_sr is 5x3x2x7 where 5x2x3x7 is expected.*--axes: BRKN"),
        ({}, "BRRKN", "expected the letters.*add R"),
        ({}, "RKN", "names 2 axes besides R, but gain_sd is 5x2x7"),
    ],
)
def test_refusals(tmp_path, change, axes, message):
    with pytest.raises(ValueError, match=message):
        load_problem(write(tmp_path, "npz", VALUES | change), axes=axes)


def test_a_file_from_h5write_is_not_read_the_wrong_way_round(tmp_path):
    values = arrays((5,), 4, 4, relays=3) | SCALARS
    reversed_axes = stored_as("BRNK", arrays((5,), 4, 4, relays=3)) | SCALARS | {"relay_budget": [[3.0]]}
    path = write(tmp_path, "h5", reversed_axes)
    with pytest.raises(ValueError, match="ambiguous.*h5write.*--axes: BRNK"):
        load_problem(path)
    assert_holds(load_problem(path, axes="BRNK"), values)


@pytest.mark.parametrize("name", ["relay", pytest.param("node", marks=pytest.mark.costly)])
def test_named_arrays_each_have_their_own_order(tmp_path, name):
    data = labelled(SQUARE).rename(relay=name)
    for order in itertools.permutations(data.gain_sr.dims):
        mixed = data.transpose(*order).assign(gain_sd=data.gain_sd.T, gain_rd=data.gain_rd)
        assert_holds(load_problem(saved(tmp_path, mixed)), SQUARE)


@pytest.mark.costly
def test_relays_are_matched_by_label(tmp_path):
    data = labelled(SQUARE).assign_coords(relay=["roof", "mast"])
    path = saved(tmp_path, data.drop_vars("gain_rd"), "h5netcdf")
    data[["gain_rd"]].isel(relay=[1, 0]).to_netcdf(path, "a", group="more", engine="h5netcdf")
    assert_holds(load_problem(path), SQUARE)
    budget = xr.DataArray([2, 1], {"relay": ["mast", "roof"]})
    assert load_problem(path, relay_budget=budget).relay_budget.tolist() == [[1, 2], [1, 2]]
    with pytest.raises(ValueError, match=r"relay_budget has the labels \[mast, van\].*gain_sr has"):
        load_problem(path, relay_budget=budget.assign_coords(relay=["mast", "van"]))


def test_an_order_must_agree_with_the_names(tmp_path):
    path = saved(tmp_path, labelled(SQUARE).transpose("relay", ...))
    for axes in "RBKN", "BKN":
        assert_holds(load_problem(path, axes=axes), SQUARE)
    with pytest.raises(ValueError, match="takes 'draw' for relays.*--axes: RBKN"):
        load_problem(path, axes="BRKN")


def test_a_batch_axis_that_the_direct_link_lacks_is_not_taken_for_relays(tmp_path):
    data = labelled(arrays())
    with pytest.raises(ValueError, match="gain_sr has the axes.*One must count relays"):
        load_problem(saved(tmp_path, data.assign(gain_sd=data.gain_sd[0])))


@pytest.mark.parametrize("link", ["gain_sd", "gain_sr"])
def test_names_on_one_link_only(tmp_path, link):
    def named(order):
        path = write(tmp_path, "h5", stored_as(order, SQUARE))
        names = dict(zip("BRKN", ["draw", "relay", "source", "tone"], strict=True))
        with h5py.File(path, "a") as file:
            for axis, letter in zip(file[link].dims, (x for x in order if x in SPANS[link]), strict=True):
                axis.label = names[letter]
        return path

    assert_holds(load_problem(named("BRKN")), SQUARE)
    with pytest.raises(ValueError, match="relays"):
        load_problem(named("KNRB"))
    assert_holds(load_problem(named("KNRB"), axes="KNRB"), SQUARE)


def test_a_budget_written_once_along_unlimited_relays_is_not_repeated(tmp_path):
    labelled(VALUES).to_netcdf(tmp_path / "p.nc", engine="h5netcdf", unlimited_dims=["relay"])
    with h5py.File(tmp_path / "p.nc", "a") as file:
        file["relay_budget"].resize((5, 1))
    with pytest.raises(ValueError, match="relay_budget has 1 entries along 'relay', but gain_sr has 3"):
        load_problem(tmp_path / "p.nc")
