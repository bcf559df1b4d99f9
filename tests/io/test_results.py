import dataclasses
import errno
from pathlib import Path

import numpy as np
import pytest
import scipy.io

from marc_jax import Solution
from marc_jax.io import load_solution, save_solution
from marc_jax.io.results import check_result_path
from tests.io.files import arrays, write

SUFFIXES = [".npz", ".mat"]
#: Details that a program of format 1 could store, under the names of fields that came later.
NAMESAKES = {"feasible": "yes", "proven_infeasible": [1, 1, 1], "lower_bound": [7.0, 8.0, 9.0]}
NAMESAKES |= {"total_price": 3, "demand_price": [1, 2], "rate_price": "none"}
NAMESAKES |= {"relay": "on the roof", "protocol_index": 2}


def example(batch=(3,), sources=2, subcarriers=4, dtype=np.float32):
    """Every field of format 1, each with values of its own. The stored format-1 files hold the default."""
    last = {"owner": subcarriers, "source_power": subcarriers, "relay_power": subcarriers}
    last |= {"user_rates": sources, "source_price": sources, "history": 5, "carrier_history": 1}
    counts = ["iterations", "carrier_iterations", "power_iterations", "price_steps"]
    reals = ["sum_rate", "objective", "upper_bound", "gap", "relay_price"]
    fields = {}
    for offset, name in enumerate([*last, *counts, *reals, "converged"]):
        shape = batch + ((last[name],) if name in last else ())
        values = np.arange(offset, offset + np.prod(shape)).reshape(shape)
        fields[name] = values.astype(np.int32) if name in counts else (values / 7).astype(dtype)
    fields["owner"] = (fields["owner"] * 7 % sources).astype(np.int32)
    return Solution(**fields | {"converged": fields["iterations"] % 2 == 0})


def with_newer_fields(solution):
    flags = {"feasible": ~solution.converged, "proven_infeasible": solution.converged}
    reals = {"lower_bound": solution.objective * np.nan, "total_price": solution.relay_price + 1}
    reals |= {"demand_price": solution.user_rates + 1, "rate_price": solution.user_rates + 2}
    return dataclasses.replace(solution, **flags, **reals)


def with_choices(solution, relays=2):
    prices = solution.relay_price[..., None] + np.arange(relays, dtype=solution.relay_price.dtype)
    choices = {"relay": (solution.owner + 1) % relays, "protocol_index": solution.owner + 2}
    return dataclasses.replace(solution, **choices, relay_price=prices)


def stored_variables(path):
    with path.open("rb") as file:
        return dict(np.load(file)) if path.suffix == ".npz" else scipy.io.loadmat(file, squeeze_me=True)


def assert_same(found, expected):
    for field in dataclasses.fields(Solution):
        np.testing.assert_array_equal(getattr(found, field.name), getattr(expected, field.name), strict=True)


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("sizes", [((), 2, 4), ((3,), 2, 4), ((1,), 1, 1), ((2, 3), 1, 4)])
def test_round_trip(tmp_path, suffix, sizes, dtype):
    solution = dataclasses.replace(with_newer_fields(example(*sizes, dtype)), gap=None)
    save_solution(tmp_path / f"result{suffix}", solution)
    assert_same(load_solution(tmp_path / f"result{suffix}"), solution)
    assert [path.name for path in tmp_path.iterdir()] == [f"result{suffix}"]


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("relays", [1, 3])
@pytest.mark.parametrize("sizes", [((), 2, 4), ((3,), 2, 3), ((1,), 1, 1), ((2, 1), 1, 4), ((0,), 2, 4)])
def test_relays_and_protocols_round_trip(tmp_path, suffix, relays, sizes):
    solution = with_choices(example(*sizes), relays)
    save_solution(tmp_path / f"result{suffix}", solution)
    assert_same(load_solution(tmp_path / f"result{suffix}"), solution)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_stored_format_1_files_still_load(suffix):
    assert_same(load_solution(Path(__file__).with_name(f"result_format_1{suffix}")), example())


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_a_result_explains_itself_to_other_readers(tmp_path, suffix):
    path = tmp_path / f"result{suffix}"
    save_solution(path, example(), {"protocol": "af"})
    stored = stored_variables(path)
    assert (stored["format_version"], stored["owner_base"], stored["protocol"]) == (2, 0, "af")
    assert "bit/s/Hz" in str(stored["units"]) and "from 0" in str(stored["owner_numbering"])
    np.testing.assert_array_equal(stored["owner"], example().owner)


@pytest.mark.parametrize("kind", ["npz", "v5"])
def test_a_detail_in_a_format_1_file_is_not_taken_for_a_newer_field(tmp_path, kind):
    old = stored_variables(Path(__file__).with_name("result_format_1.npz"))
    assert_same(load_solution(write(tmp_path, kind, old | NAMESAKES | {"marc_jax_feasible": 1})), example())


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize(
    "solution", [example(), with_choices(with_newer_fields(example()), 1)], ids=["absent", "present"]
)
def test_a_detail_keeps_a_newer_fields_name_and_the_field_is_kept_too(tmp_path, suffix, solution):
    path = tmp_path / f"result{suffix}"
    save_solution(path, solution, NAMESAKES)
    assert_same(load_solution(path), solution)
    stored = stored_variables(path)
    assert {name: np.asarray(stored[name]).tolist() for name in NAMESAKES} == NAMESAKES


def test_other_files_are_not_results(tmp_path):
    with pytest.raises(ValueError, match="not a marc-jax result file"):
        load_solution(write(tmp_path, "npz", arrays()))
    with pytest.raises(ValueError, match="format version is 3"):
        load_solution(write(tmp_path, "npz", {"format_version": 3}))


def test_a_full_disk_leaves_the_old_result(tmp_path, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK")
        raise OSError(errno.ENOSPC, "No space left on device")

    save_solution(tmp_path / "result.npz", example())
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.raises(OSError, match="No space"):
        save_solution(tmp_path / "result.npz", example(()))
    assert_same(load_solution(tmp_path / "result.npz"), example())
    assert len(list(tmp_path.iterdir())) == 1


def test_a_link_is_written_through_and_permissions_stay(tmp_path):
    target, link = tmp_path / "target.npz", tmp_path / "link.npz"
    target.touch(mode=0o600)
    link.symlink_to(target)
    save_solution(link, example())
    assert link.is_symlink() and target.stat().st_mode & 0o777 == 0o600
    assert_same(load_solution(target), example())


def test_refusals(tmp_path):
    with pytest.raises(ValueError, match="holds channels"):
        save_solution(write(tmp_path, "v7", arrays()), example())
    with pytest.raises(ValueError, match="2 GiB"):
        check_result_path(tmp_path / "large.mat", 2**31)
    for details in ({"owner": 1}, {"two words": 1}, {"settings": {}}, {"marc_jax_feasible": 1}):
        with pytest.raises(ValueError, match="details"):
            save_solution(tmp_path / "result.npz", example(), details)
