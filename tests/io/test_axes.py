import itertools
import warnings

import numpy as np
import pytest

from marc_jax.io import load_problem
from tests.io.files import arrays, assert_holds, write
from tests.support import FIELDS

SPANS = dict(zip(FIELDS, ["BKN", "BKN", "BN", "BK", "B", "BK"], strict=True))
ORDERS = ["".join(order) for order in itertools.permutations("BKN")]
SCALARS = {"source_budget": 2.0, "relay_budget": 3.0, "weights": 1.0}


def stored_as(order, values):
    return {
        name: np.einsum(f"{span}->{''.join(letter for letter in order if letter in span)}", values[name])
        for name, span in SPANS.items()
    }


@pytest.mark.parametrize("kind", ["npz", "v7", "v7.3"])
@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("sizes", [(5, 2, 7), (3, 3, 3), (5, 1, 7), (5, 2, 1)])
def test_a_stated_order_is_followed(tmp_path, kind, order, sizes):
    values = arrays(sizes[:1], *sizes[1:])
    assert_holds(load_problem(write(tmp_path, kind, stored_as(order, values)), axes=order.lower()), values)


@pytest.mark.parametrize("order", ORDERS)
@pytest.mark.parametrize("budgets", [{}, SCALARS], ids=["arrays", "scalars"])
def test_a_mat_file_is_never_misread_in_silence(tmp_path, order, budgets):
    for batch, sources, subcarriers in itertools.product([2, 3, 4], repeat=3):
        values = arrays((batch,), sources, subcarriers)
        path = write(tmp_path, "v5", stored_as(order, values) | budgets)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            try:
                problem = load_problem(path)
            except ValueError as error:
                assert "--axes" in str(error)
                continue
        if problem.gain_sd.shape == values["gain_sd"].shape:
            assert_holds(problem, values | budgets)
        else:
            assert order not in ("BKN", "KNB")
            assert f"{order} (K = {sources}, N = {subcarriers}" in str(caught[0].message)


@pytest.mark.parametrize("kind", ["v7", "v7.3"])
@pytest.mark.parametrize(("order", "other"), [("BKN", "NKB"), ("KNB", "KBN")])
def test_the_usual_orders_need_no_flag(tmp_path, kind, order, other):
    stored = stored_as(order, arrays())
    assert_holds(load_problem(write(tmp_path, kind, stored)), arrays())
    with pytest.warns(UserWarning, match=rf"read as {order} \(K = 2, N = 7, batch of 5\).*--axes: {other}"):
        assert_holds(load_problem(write(tmp_path, kind, stored | SCALARS)), arrays() | SCALARS)


@pytest.mark.parametrize("kind", ["npz", "v7"])
@pytest.mark.parametrize(
    "sizes", [((), 1, 1), ((), 1, 5), ((), 3, 1), ((), 5, 2), ((1,), 2, 5), ((3, 4), 2, 5)]
)
def test_small_sizes_and_any_batch_shape(tmp_path, kind, sizes):
    assert_holds(load_problem(write(tmp_path, kind, arrays(*sizes))), arrays(*sizes))


def test_one_b_stands_for_any_number_of_batch_axes(tmp_path):
    values = arrays((3, 4)) | SCALARS
    moved = {name: np.moveaxis(values[name], (0, 1), (-2, -1)) for name in FIELDS[:3]}
    assert_holds(load_problem(write(tmp_path, "npz", values | moved), axes="KNB"), values)
    assert_holds(load_problem(write(tmp_path, "npz", arrays(())), axes="K,N,B"), arrays(()))


def test_a_square_is_ambiguous_only_in_matlab(tmp_path):
    values = arrays((), 4, 4)
    assert_holds(load_problem(write(tmp_path, "npz", values)), values)
    with pytest.raises(ValueError, match=r"ambiguous; state it with --axes: KN \(.*\) or NK"):
        load_problem(write(tmp_path, "v7", values))


def test_numpy_files_in_another_order_are_not_guessed(tmp_path):
    with pytest.raises(ValueError, match="gain_rd is 7x5 where 2x5 is expected.*--axes: KNB"):
        load_problem(write(tmp_path, "npz", stored_as("KNB", arrays())))


@pytest.mark.parametrize("kind", ["v7", "npz", "h5"])
def test_a_noise_vector_that_fits_two_axes_is_refused(tmp_path, kind):
    path = write(tmp_path, kind, arrays((7,)) | {"noise_power": np.arange(1.0, 8)})
    with pytest.raises(ValueError, match="one value a subcarrier or one a realisation"):
        load_problem(path, axes="BKN", names={"noise_power": "noise_power"})


@pytest.mark.parametrize(
    ("axes", "message"), [("KKN", "expected the letters"), ("KN", "names 2 axes"), ("KNB", "--axes: BKN")]
)
def test_a_wrong_order_is_refused(tmp_path, axes, message):
    with pytest.raises(ValueError, match=message):
        load_problem(write(tmp_path, "npz", arrays()), axes=axes)


def test_the_array_at_fault_is_named_when_the_batch_is_last(tmp_path):
    values = {name: np.moveaxis(value, 0, -1) for name, value in arrays().items()}
    with pytest.raises(ValueError, match="weights is 3 where .* read as KNB"):
        load_problem(write(tmp_path, "v7", values), weights=[1, 2, 3])
