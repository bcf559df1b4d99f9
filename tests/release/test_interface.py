"""A program or a script written against a release still runs. The interface may only grow."""

import importlib
import subprocess
import sys

from tests.release import interface
from tests.release.stored import each_entry, each_release, read_json

each_name = each_entry(lambda release: read_json(release / "interface.json")["names"])
each_command = each_entry(lambda release: read_json(release / "interface.json")["commands"])


def check_calls_still_bind(released, current):
    positional = [parameter for parameter in released if parameter["kind"] != "KEYWORD_ONLY"]
    assert [(new["name"], new["kind"]) for new in current[: len(positional)]] == [
        (old["name"], old["kind"]) for old in positional
    ]
    by_name = {parameter["name"]: parameter for parameter in current}
    names = [parameter["name"] for parameter in released]
    assert [name for name in by_name if name in names] == names
    for old in released:
        if "default" in old:
            assert by_name[old["name"]].get("default") == old["default"], old["name"]
    added = [new for new in current if new["name"] not in names]
    assert all("default" in new or new["kind"].startswith("VAR_") for new in added)


@each_name
def test_a_public_name_keeps_its_parameters_fields_and_methods(name, released):
    current = interface.public_names()[name]
    check_calls_still_bind(released["parameters"], current["parameters"])
    fields = released.get("fields", [])
    assert [field for field in current.get("fields", []) if field in fields] == fields
    for member, old in released.get("members", {}).items():
        if isinstance(old, list):
            check_calls_still_bind(old, current["members"][member])
        else:
            assert current["members"][member] == old, member


@each_name
def test_a_public_name_is_still_in_the_module_that_pickles_name(name, released):
    package, _, short_name = name.rpartition(".")
    then, now = (importlib.import_module(module) for module in (released["module"], package))
    assert getattr(then, short_name) is getattr(now, short_name)


@each_release
def test_a_released_module_can_be_a_programs_first_import(release):
    names = read_json(release / "interface.json")["names"]
    paths = sorted({(entry["module"], name.rpartition(".")[2]) for name, entry in names.items()})
    lines = [f"from {module} import {name}" for module, name in paths]
    # The function `solve` hides its module's attribute.
    lines += [f"import {module}; {module}.{name}" for module, name in paths if module != "marc_jax.solve"]
    finished = subprocess.run([sys.executable, "-c", "\n".join(lines)], capture_output=True, text=True)
    assert finished.returncode == 0, finished.stderr


@each_command
def test_a_command_keeps_its_arguments_and_flags(name, released):
    current = interface.commands()[name]
    count = len(released["arguments"])
    assert current["arguments"][:count] == released["arguments"]
    assert {flag: current["flags"].get(flag) for flag in released["flags"]} == released["flags"]
    added = [description for flag, description in current["flags"].items() if flag not in released["flags"]]
    assert not any(description["required"] for description in current["arguments"][count:] + added)
