"""Finding a user's module, digesting it, and running it in another process."""

import functools
import hashlib
import importlib
import json
import os
import pickle
import py_compile
import random
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest

import marc_jax as mj
from marc_jax.solve import code_digests, get_method, method_name, name_of_function
from tests.model.test_evaluation import problem_in

HEAD = "def Pick(problem, protocol, key):\n"


def returning(power, first=""):
    return f"{HEAD}    {first}\n    return problem.gain_sd.argmax(1), {power}, 0\n"


def write(folder, **modules):
    """Every version of a file has the same time, as after a quick edit."""
    for name, text in modules.items():
        file = folder / f"{name}.py"
        file.parent.mkdir(parents=True, exist_ok=True)
        file.write_text(textwrap.dedent(text))
        os.utime(file, (1e9, 1e9))
    return folder


def power_of(method):
    return float(np.asarray(mj.solve(problem_in(), "af", method).source_power)[0, 0])


def pick(folder, name="mine:Pick"):
    return get_method(name, folder=folder)


def sent(method):
    return pickle.loads(pickle.dumps(method))


@pytest.fixture
def imported(tmp_path, monkeypatch):
    """Imports from `tmp_path` as a user's program does."""
    monkeypatch.syspath_prepend(tmp_path)
    yield importlib.import_module
    for name in ("mine", "helper"):
        sys.modules.pop(name, None)


def test_a_name_is_spelt_without_importing_it():
    assert method_name(" No.Such : Net.run + JOINT") == "No.Such:Net.run+joint"
    assert method_name("Greedy+Equal") == "greedy+equal"
    for name, cause in {
        "mine.py:f": "names a file",
        "mine:": "not of the form",
        "a:b:c": "not of the form",
        "greedy+mine:f": "not of the form",
        "mine:f+water": "unknown power method",
    }.items():
        with pytest.raises(ValueError, match=cause):
            method_name(name)


def test_only_a_function_that_can_be_found_again_has_a_name():
    def inner():
        pass

    assert name_of_function(json.dumps) == "json:dumps"
    for function, cause in [(lambda: 0, "lambda"), (inner, "inside"), (functools.partial(inner), "partial")]:
        with pytest.raises(ValueError, match=cause):
            name_of_function(function)


def test_the_folder_comes_before_the_import_path(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(write(tmp_path / "path", mine=returning(0.1)))
    monkeypatch.chdir(write(tmp_path / "here", mine=returning(0.2)))
    assert (power_of("mine:Pick"), power_of(pick(tmp_path))) == (0.2, 0.1)
    write(tmp_path / "path", mine=returning(0.3))
    assert power_of(pick(tmp_path)) == 0.3


@pytest.mark.parametrize(
    "late_import",
    [
        "import helper",
        "from . import helper",
        "import importlib; helper = importlib.import_module('helper')",
        "import pickle; helper = pickle.loads(b'chelper\\nHolder\\n.')",
    ],
)
def test_two_folders_keep_their_own_siblings(tmp_path, late_import):
    mine, helper = returning("helper.POWER", late_import), "POWER = {0}\nclass Holder: POWER = {0}".format
    methods = [pick(write(tmp_path / str(x), mine=mine, helper=helper(x))) for x in (0.1, 0.2)]
    assert [power_of(method) for method in methods * 2] == [0.1, 0.2] * 2
    assert not {"mine", "helper"} & set(sys.modules)


def test_packages_dataclasses_and_digests(tmp_path):
    modules = {
        "study/__init__": "",
        "study/front": "from .core import Pick\nif __name__ == '__main__':\n    import plots",
        "study/core": "import dataclasses, study.parts.size\n@dataclasses.dataclass\nclass A: x: 'int'\n"
        + returning("study.parts.size.POWER", "import late"),
        "study/parts/size": "POWER = 0.25",
        "late": "",
    }
    method = pick(write(tmp_path, plots="", **modules), "study.front:Pick")
    expected = {f"{name}.py": hashlib.sha256(text.encode()).hexdigest() for name, text in modules.items()}
    assert code_digests(method) == expected and power_of(method) == 0.25
    assert code_digests(pick(tmp_path, "study.front:Pick+joint")) == code_digests(sent(method)) == expected
    assert code_digests(get_method("greedy+joint")) == {}


def test_an_edit_is_loaded_afresh_and_an_older_method_keeps_its_code(tmp_path):
    write(tmp_path, mine=returning("helper.POWER", "import helper"), helper="POWER = 0.1")
    py_compile.compile(tmp_path / "helper.py")
    old = pick(tmp_path)
    assert old == pick(tmp_path)
    new = pick(write(tmp_path, helper="POWER = 0.2"))
    assert (power_of(old), power_of(new)) == (0.1, 0.2) and code_digests(old) != code_digests(new)


@pytest.mark.parametrize("name", ["random", "json", "numpy"])
def test_a_file_named_like_a_library_hides_nothing(tmp_path, name):
    write(tmp_path, **{name: f"import {name}\n" + returning(f"hasattr({name}, 'Pick') + 0.5")})
    assert power_of(pick(tmp_path, f"{name}:Pick")) == 0.5
    assert [sys.modules[name] for name in ("random", "json", "numpy")] == [random, json, np]


@pytest.mark.parametrize(
    ("text", "error", "cause"),
    [
        (None, ValueError, "needs the module 'mine', which is neither in"),
        ("def pick(): pass", ValueError, "mine.py has no 'Pick'"),
        ("Pick = 3", ValueError, "'Pick' .* int"),
        ("\ndef Pick(:", mj.MethodError, r"'mine:Pick' raised SyntaxError: .*mine.py, line 2\)"),
        ("import absent", mj.MethodError, r"No module named 'absent' \(.*mine.py, line 1\)"),
        ("import helper", mj.MethodError, r"raised SystemExit: 2 \(.*helper.py, line 1\)"),
    ],
)
def test_a_module_that_cannot_be_used_says_why(tmp_path, text, error, cause):
    write(tmp_path, helper="raise SystemExit(2)", **({} if text is None else {"mine": text}))
    with pytest.raises(error, match=cause):
        pick(tmp_path)
    assert power_of(pick(write(tmp_path, mine=returning(0.5), helper=""))) == 0.5


@pytest.mark.parametrize("changed", ["mine", "helper"])
def test_the_programs_own_module_is_used_and_sent_as_it_is(tmp_path, imported, changed):
    mine = "net = [0]\n" + returning("net[0] + helper.net[0]", "import helper")
    assert power_of(pick(write(tmp_path, mine=mine, helper="net = [0]"))) == 0
    imported(changed).net = np.array([0.5])
    parcel = pickle.dumps(pick(tmp_path))
    assert power_of(pick(tmp_path)) == 0.5
    del sys.modules[changed]
    assert power_of(pickle.loads(parcel)) == 0.5


@pytest.mark.parametrize(
    "edit", [("0.1", "0.9"), ("0.2", "0.9"), ("0.3", "0.9"), ("0.4", "0.9"), ("0.5", "0.9")]
)
def test_stale_code_never_has_the_newer_files_digest(tmp_path, imported, edit):
    text = """
        POWER = 0.1
        TABLE = {"a": 0.2}
        class Net:
            scale = 0.3
        def Pick(problem, protocol, key, default=0.4):
            return 0.5
    """
    write(tmp_path, mine=text)
    imported("mine")
    fresh = code_digests(pick(write(tmp_path / "copy", mine=text.replace(*edit))))
    write(tmp_path, mine=text.replace(*edit))
    try:
        assert code_digests(pick(tmp_path)) != fresh
    except ValueError as error:
        assert "has changed since this program imported it" in str(error)


def test_a_module_that_was_seen_before_an_edit_must_be_reloaded(tmp_path, imported, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    text = "POWER = abs(0.1)\nCALLS = [0]\n" + returning("POWER", "CALLS.append(1)")
    write(tmp_path, mine=text)
    module, digests = imported("mine"), {"mine.py": hashlib.sha256(text.encode()).hexdigest()}
    assert power_of(pick(tmp_path)) == 0.1 and code_digests(pick(tmp_path)) == digests
    write(tmp_path, mine=text.replace("0.1", "0.2"))
    with pytest.raises(ValueError, match=r"mine\.py has changed.*Reload it"):
        code_digests(pick(tmp_path))
    importlib.reload(module)
    assert power_of(pick(tmp_path)) == 0.2 and code_digests(pick(tmp_path)) != digests


def test_a_stale_pyc_that_the_program_imported_is_noticed(tmp_path, imported):
    py_compile.compile(write(tmp_path, mine="POWER = abs(0.1)\n" + returning("POWER")) / "mine.py")
    write(tmp_path, mine="POWER = abs(0.2)\n" + returning("POWER"))
    assert imported("mine").POWER == 0.1
    with pytest.raises(ValueError, match="has changed"):
        code_digests(pick(tmp_path))


def test_a_notebooks_function_is_known_by_its_code_and_helpers():
    def digests(power="0.1", scale="1", cell="<cell 1>"):
        names = {"__name__": "notebook"}
        text = f"SCALE = {scale}\ndef helper(): return {power} * SCALE\n{returning('helper()')}"
        exec(compile(text, cell, "exec"), names)
        return json.dumps(code_digests(get_method(names["Pick"])))

    assert digests() == digests(cell="<cell 2>")
    assert len({digests(), digests(power="0.2"), digests(scale="2")}) == 3


def test_a_worker_fails_on_its_first_call_if_a_file_differs_or_is_missing(tmp_path):
    parcel = pickle.dumps(pick(write(tmp_path, mine=returning(0.1, "import helper"), helper="")))
    write(tmp_path, helper="raise SystemExit")
    method = pickle.loads(parcel)
    with pytest.raises(mj.MethodError, match=r"'mine:Pick' cannot run here: .*helper.py differs"):
        power_of(method)
    (tmp_path / "helper.py").unlink()
    with pytest.raises(mj.MethodError, match=r"helper.py is missing"):
        power_of(method)
    write(tmp_path, helper="")
    assert power_of(method) == 0.1


SCRIPT = """
import json, sys
import jax, numpy as np
from distributed import Client, LocalCluster
import marc_jax as mj
from marc_jax.solve import code_digests, get_method, name_of_function
import trained

def scripted(problem, protocol, key):
    return problem.gain_sd.argmax(1), POWER, 0

def work(method):
    problem = mj.Problem(np.ones((2, 4)), np.ones((2, 4)), np.ones(4), 9, 9)
    return float(mj.solve(problem, "af", method).source_power[0]), code_digests(method)

if __name__ == "__main__":
    POWER, trained.net = 0.25, np.array([0.75])
    methods = [get_method(name_of_function(scripted)), get_method("trained:Pick")]
    methods += [get_method(f"mine:{name}", folder="elsewhere") for name in ("Pick", "fail")]
    options = {"n_workers": 1, "host": "127.0.0.1", "dashboard_address": None, "silence_logs": 50}
    with LocalCluster(**options) as cluster, Client(cluster) as client:
        *good, bad = (client.submit(work, method, pure=False) for method in methods)
        results = client.gather(good)
        assert [digests for _, digests in results] == [code_digests(method) for method in methods[:3]]
        print(json.dumps([[power for power, _ in results], repr(bad.exception())]))
"""


@pytest.mark.slow
def test_a_spawned_dask_worker_runs_the_same_code(tmp_path):
    pytest.importorskip("distributed")
    write(tmp_path, script=SCRIPT, trained="net = None\n" + returning("net[0]"))
    failing = "class Odd(Exception): pass\ndef fail(*given): raise Odd('no')\n"
    write(tmp_path / "elsewhere", mine=failing + returning("half.POWER", "import half"), half="POWER = 0.5")
    environment = os.environ | {"PYTHONPATH": str(Path(mj.__file__).parents[1])}
    done = subprocess.run(
        [sys.executable, "script.py"],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        timeout=240,
    )
    assert done.returncode == 0, done.stderr
    powers, error = json.loads(done.stdout)
    assert powers == [0.25, 0.75, 0.5] and "MethodError(\"the method 'mine:fail' raised Odd: no (" in error
