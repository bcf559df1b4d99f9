import dataclasses
import functools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import optax
import pytest

import marc_jax as mj
from marc_jax.model import rates
from marc_jax.runtime import fingerprint, program


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    return tmp_path / "marc-jax" / "programs"


@pytest.fixture
def compiles(folder, monkeypatch, compilations):
    """Solves as a new process would, checks the rate, and says whether that compiled."""

    def solve(subcarriers=1, method="equal", rate=0.5):
        monkeypatch.setattr(program, "_turn", functools.lru_cache(program._turn.__wrapped__))
        compilations.clear()
        gains = np.ones((1, subcarriers), np.float32)
        problem = mj.Problem(gains, gains, gains[0], subcarriers, 1)
        solution = mj.allocate_power(problem, "direct", [0] * subcarriers, method)
        np.testing.assert_allclose(solution.sum_rate, rate, rtol=1e-6)
        return len(compilations) >= 3

    return solve


def test_a_program_is_stored_and_a_damaged_one_heals_without_a_change_of_settings(compiles, folder):
    settings = dict(jax.config.values)
    assert (compiles(), compiles()) == (True, False)
    (entry,) = folder.iterdir()
    for damaged in (entry.read_bytes()[:-9], b""):
        entry.write_bytes(damaged)
        assert (compiles(), compiles()) == (True, False)
    assert jax.config.values == settings


def test_an_entry_under_anothers_name_or_from_another_user_is_not_loaded(compiles, folder, monkeypatch):
    compiles(1)
    (first,) = folder.iterdir()
    compiles(2)
    (second,) = set(folder.iterdir()) - {first}
    shutil.copy(first, second)
    assert compiles(2)
    monkeypatch.setattr(os, "getuid", lambda: first.stat().st_uid + 1, raising=False)
    assert compiles(1)


def test_the_entries_used_longest_ago_go_first_and_other_files_stay(compiles, folder, monkeypatch):
    compiles(2), compiles(3)
    limit = 1.25 * sum(entry.stat().st_size for entry in folder.iterdir())
    for entry in folder.iterdir():
        os.utime(entry, (1, 1))
    (folder / "notes.txt").touch()
    os.utime(folder / "notes.txt", (0, 0))
    monkeypatch.setenv("MARC_JAX_CACHE_MIB", str(limit / 2**20))
    assert (compiles(2), compiles(4), compiles(2), compiles(4)) == (False, True, False, False)
    assert len(list(folder.iterdir())) == 3 and (folder / "notes.txt").exists()


def test_it_can_be_turned_off_and_needs_no_folder(compiles, folder, monkeypatch):
    monkeypatch.setenv("MARC_JAX_CACHE_MIB", "0")
    assert compiles() and not folder.parent.exists()
    monkeypatch.delenv("MARC_JAX_CACHE_MIB")
    folder.parent.touch()
    assert compiles()


@pytest.mark.parametrize("text", ["lots", "-1", "nan"])
def test_a_bad_limit_is_refused(compiles, monkeypatch, text):
    monkeypatch.setenv("MARC_JAX_CACHE_MIB", text)
    with pytest.raises(ValueError, match="MARC_JAX_CACHE_MIB is .* or 0 to turn the cache off"):
        compiles()


def test_a_callers_own_class_is_never_stored(compiles, folder):
    @dataclasses.dataclass(frozen=True)
    class Equal(mj.Equal):
        pass

    assert compiles(method=Equal()) and not folder.exists()


@pytest.mark.parametrize(
    "change",
    [
        lambda patch: patch.setattr(rates, "BITS_PER_NAT", 1.0),
        lambda patch: patch.setattr(rates, "owned", lambda gain, owner: gain),
        lambda patch: patch.setattr(mj.Equal, "advance", lambda *_: None),
        lambda patch: patch.setattr(jax, "__version__", "0"),
        lambda patch: patch.setattr(fingerprint, "_processor", lambda: "another"),
        lambda patch: patch.setenv("XLA_FLAGS", "--xla_cpu_enable_fast_math=true"),
    ],
    ids=["constant", "function", "method", "jax", "processor", "flags"],
)
def test_names_change_with_all_that_a_program_depends_on(change, monkeypatch):
    before = fingerprint.surroundings(jax.devices())
    with jax.default_matmul_precision("bfloat16"):
        assert fingerprint.surroundings(jax.devices()) != before
    assert fingerprint.surroundings(jax.devices()) == before
    change(monkeypatch)
    assert fingerprint.surroundings(jax.devices()) != before


def test_names_change_with_a_wrapper_and_with_what_it_holds(monkeypatch):
    def scaled(factor, real=rates.owned):
        return functools.wraps(real)(lambda *arguments: factor * real(*arguments))

    names = {fingerprint.surroundings(jax.devices())}
    for factor in (2, 3):
        monkeypatch.setattr(rates, "owned", scaled(factor))
        names.add(fingerprint.surroundings(jax.devices()))
    assert len(names) == 3


@pytest.mark.parametrize("optimizer", ["adam", optax.adam(0.1)], ids=["name", "object"])
def test_names_change_with_optaxs_version(optimizer, monkeypatch):
    before = repr(mj.Gradient(optimizer=optimizer).outline(2, 4, np.float32))
    monkeypatch.setattr(optax, "__version__", "0")
    assert repr(mj.Gradient(optimizer=optimizer).outline(2, 4, np.float32)) != before


EDIT_AFTER_IMPORT = """
import sys
from pathlib import Path
import numpy as np, marc_jax as mj
source = Path(mj.__file__).parent / "model" / "rates.py"
source.write_text(source.read_text().replace("BITS_PER_NAT = 0.5 /", "BITS_PER_NAT = 1.5 /"))
gains = np.ones((1, 1), np.float32)
print(mj.allocate_power(mj.Problem(gains, gains, gains[0], 1, 1), "direct", [0], "equal").sum_rate)
"""


@pytest.mark.costly
def test_an_edit_after_the_import_does_not_store_old_code_under_the_new_name(tmp_path, folder):
    shutil.copytree(Path(mj.__file__).parent, tmp_path / "marc_jax")
    command = [sys.executable, "-B", "-c", EDIT_AFTER_IMPORT]
    found = [float(subprocess.check_output(command, cwd=tmp_path)) for _ in range(3)]
    np.testing.assert_allclose(found, [0.5, 1.5, 1.5], rtol=1e-6)
    assert len(list(folder.iterdir())) == 2
