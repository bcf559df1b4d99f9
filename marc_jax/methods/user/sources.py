"""The files of a folder that a module imports, read from its text so that every process finds the same."""

import ast
import functools
import importlib.util
import sys
import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from marc_jax.methods.user.folders import Folder, file_of


class Source(NamedTuple):
    """A module's file. `is_late` if it may first be imported while the function runs."""

    module: str
    file: Path
    is_late: bool = False

    @property
    def short_name(self) -> str:
        """Its path from the folder."""
        packages = self.module.split(".")[: None if self.file.stem == "__init__" else -1]
        return "/".join([*packages, self.file.name])

    @property
    def is_installed(self) -> bool:
        return holds_libraries(self.file.parents[min(self.short_name.count("/"), len(self.file.parents) - 1)])


def holds_libraries(path: Path) -> bool:
    """Whether packages are installed there, so that a module's neighbours are not the user's own."""
    return path.name in ("site-packages", "dist-packages") or any(path.glob("*.dist-info"))


def with_imports(folder: Folder, roots: Iterable[Source]) -> list[Source]:
    """`roots`, and all that they import from `folder`, at any depth."""
    found: dict[Path, Source] = {}
    waiting, among_libraries = list(roots), holds_libraries(folder.path)
    while waiting:
        source = waiting.pop()
        if source.file in found and found[source.file].is_late >= source.is_late:
            continue
        found[source.file] = source
        own_top = source.module.partition(".")[0]
        for name, is_late, is_relative in _imports(source, folder.read(source.file)):
            top = name.partition(".")[0]
            if is_relative or (
                folder.is_sibling(top, source.module) and (top == own_top or not among_libraries)
            ):
                waiting += with_packages(folder, name, is_late or source.is_late)
    return sorted(found.values())


def with_packages(folder: Folder, name: str, is_late: bool = False) -> list[Source]:
    """The files that `import name` runs itself."""
    parts = name.split(".")
    names = (".".join(parts[:count]) for count in range(1, len(parts) + 1))
    return [Source(module, file, is_late) for module in names if (file := folder.file(module))]


@functools.lru_cache(maxsize=256)
def parsed(text: bytes) -> ast.Module:
    """Empty if `text` is not Python: importing it says why."""
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(text)
    except (SyntaxError, ValueError):
        return ast.Module([], [])


def _imports(source: Source, text: bytes) -> Iterator[tuple[str, bool, bool]]:
    """Each name that may be a module, whether a function imports it, and whether it was relative."""
    package = source.module if source.file.stem == "__init__" else source.module.rpartition(".")[0]
    is_script = source.file.resolve() == file_of(sys.modules.get("__main__"))
    waiting: list[tuple[ast.AST, bool]] = [(parsed(text), False)]
    while waiting:
        node, is_late = waiting.pop()
        for name in _names(node):
            try:
                yield importlib.util.resolve_name(name, package), is_late, name.startswith(".")
            except ImportError:
                if not package:
                    yield name.lstrip("."), is_late, True
        children: Iterable[ast.AST] = ast.iter_child_nodes(node)
        if isinstance(node, ast.If) and not is_script and _is_main_guard(node.test):
            children = node.orelse
        is_late |= isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef | ast.Lambda)
        waiting += [(child, is_late) for child in children]


def _is_main_guard(test: ast.expr) -> bool:
    return isinstance(test, ast.Compare) and ast.unparse(test) == "__name__ == '__main__'"


def _names(node: ast.AST) -> list[str]:
    match node:
        case ast.Import(names):
            return [alias.name for alias in names]
        case ast.ImportFrom(module, names, level):
            return ["." * level + ".".join(filter(None, (module, alias.name))) for alias in names]
        case ast.Call(
            ast.Name("import_module" | "__import__") | ast.Attribute(attr="import_module"),
            [ast.Constant(str(name)), *_],
        ) if all(part.isidentifier() for part in name.lstrip(".").split(".")):
            return [name]
    return []
