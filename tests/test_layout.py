"""Imports point down the table in docs/architecture.md, wherever in a file they stand."""

import ast
import graphlib
import importlib.util
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "marc_jax"
#: The parts of the package, from the top down.
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", (ROOT / "docs/architecture.md").read_text("utf-8"), re.M)
#: These export the parts, and are imported by none.
OUTSIDE = {"__init__", "__main__", "_released_paths"}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path.relative_to(PACKAGE).with_suffix("").parts[0] not in OUTSIDE
}


def imports(source, package):
    """The modules of `marc_jax` that `source` imports."""
    names = set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            full_names = {f"{base}.{alias.name}" for alias in node.names} - {"marc_jax.__version__"}
            names |= {name if name in MODULES else base for name in full_names}
    return {name for name in names if name.split(".")[0] == "marc_jax"}


def imports_of(module):
    path = MODULES[module]
    return imports(path.read_text("utf-8"), ".".join(path.parent.relative_to(ROOT).parts))


def points_down(importer, imported):
    return imported in MODULES and depth(imported) >= depth(importer)


def depth(module):
    return LAYERS.index(module.split(".")[1])


def test_the_table_lists_every_part_and_the_tests_mirror_it():
    assert sorted(LAYERS) == sorted({module.split(".")[1] for module in MODULES})
    folders = [layer for layer in LAYERS if (PACKAGE / layer).is_dir()]
    assert [folder for folder in folders if not list((ROOT / "tests" / folder).glob("test_*.py"))] == []


def test_imports_point_down():
    pairs = [(module, imported) for module in MODULES for imported in imports_of(module)]
    assert len(pairs) > len(MODULES) and [pair for pair in pairs if not points_down(*pair)] == []


def test_no_modules_import_each_other_in_a_circle():
    order = graphlib.TopologicalSorter({module: imports_of(module) for module in MODULES}).static_order()
    assert set(order) == set(MODULES)


@pytest.mark.parametrize(
    "source",
    [
        "from marc_jax.search.guess import first_prices",
        "from marc_jax import search",
        "from ..search import guess",
        "def late():\n    import marc_jax.methods.dual",
        "from marc_jax import Dual",
        "import marc_jax",
        "from marc_jax.problem import Problem",
    ],
)
def test_the_bound_could_not_reach_up_unseen(source):
    (imported,) = imports(source, "marc_jax.bound")
    assert not points_down("marc_jax.bound.lagrangian", imported)
