"""Imports the modules of a user's folder without putting the folder on `sys.path`.

They live in a package with a made-up name, and their own `import` statements look there first. So two folders
never share a module, an edited folder gets a new package, and a user's `random.py` hides nothing.
"""

import builtins
import contextlib
import contextvars
import importlib
import importlib.machinery as machinery
import importlib.util
import re
import sys
import threading
from collections.abc import Iterator, Mapping
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

_PREFIX = "_marc_jax_folder_"


def as_written(text: str) -> str:
    """`text` with modules named as the user names them."""
    return re.sub(rf"{_PREFIX}\d+\.", "", text)


def file_of(module: object) -> Path | None:
    name = getattr(module, "__file__", None)
    return Path(name).resolve() if isinstance(name, str) and Path(name).is_file() else None


class Folder:
    """One version of a folder's modules. Each file is read once, so what runs is what was digested.

    Attributes:
        adopts: whether a module that the program has imported itself is used in place of a copy.
        refused: files that must not run here, each with the reason.
    """

    def __init__(self, path: Path, package: str, adopts: bool) -> None:
        self.path, self.package, self.adopts = path, package, adopts
        self.builtins = vars(builtins) | {"__import__": self._import}
        self.refused: dict[Path, str] = {}
        self._sources: dict[Path, bytes] = {}
        self._adopted: dict[str, object] = {}
        self._brought_in: dict[str, list[str]] = {}
        self._displaced: dict[str, ModuleType | None] = {}
        self._users = 0

    def read(self, file: Path) -> bytes:
        if file not in self._sources:
            self._sources[file] = file.read_bytes()
        return self._sources[file]

    def is_current(self) -> bool:
        """Whether importing afresh would give the same modules."""
        return (
            all(file.is_file() and file.read_bytes() == read for file, read in self._sources.copy().items())
            and all(_spec_of(name) is spec for name, spec in self._adopted.copy().items())
            and not any(self.programs_own(name) for name in self._copies())
        )

    def locate(self, name: str) -> machinery.ModuleSpec | None:
        """Runs no code. A new finder has no stale list of the folder's files."""
        loaders = (machinery.ExtensionFileLoader, machinery.EXTENSION_SUFFIXES), (_Loader, [".py"])
        parent = self.path.joinpath(*name.split(".")[:-1])
        return machinery.FileFinder(str(parent), *loaders).find_spec(f"{self.package}.{name}")

    def file(self, name: str) -> Path | None:
        spec = self.locate(name)
        return Path(spec.origin) if spec and spec.origin else None

    def holds(self, top: str) -> bool:
        """Whether `top` is a module here. As in Python, a folder without `__init__.py` comes last."""
        spec = self.locate(top)
        return spec is not None and top != "marc_jax" and bool(spec.origin or not self.is_elsewhere(top))

    def is_sibling(self, top: str, importer: str) -> bool:
        """Whether `import top` in the module `importer` means this folder's."""
        if top in sys.stdlib_module_names or not self.holds(top):
            return False
        return top != importer or not self.is_elsewhere(top)

    def is_elsewhere(self, top: str) -> bool:
        """Whether an ordinary import would find another module of this name."""
        finders = (
            finder for finder in sys.meta_path if finder is not _FOLDERS and hasattr(finder, "find_spec")
        )
        specs = (finder.find_spec(top, None) for finder in finders)
        spec = _spec_of(top) or next(filter(None, specs), None)
        return spec is not None and not self._is_here(spec, top)

    def programs_own(self, name: str) -> bool:
        """Whether the program has imported this very module, or its package."""
        top = name.partition(".")[0]
        spec = _spec_of(top)
        return self.adopts and spec is not None and spec.name == top and self._is_here(spec, top)

    def load(self, name: str) -> ModuleType:
        before = self._copies()
        module = importlib.import_module(self._full_name(name))
        self._brought_in.setdefault(name, [other for other in self._copies() if other not in before])
        return module

    def loaded(self, name: str) -> ModuleType | None:
        return sys.modules.get(name if self.programs_own(name) else f"{self.package}.{name}")

    def brought_in(self, name: str) -> list[str]:
        """The modules that were first imported while `name` was."""
        return self._brought_in.get(name, [])

    @contextlib.contextmanager
    def in_use(self, modules: Mapping[str, ModuleType] | None = None) -> Iterator[None]:
        """Meanwhile `pickle` and `importlib` also find the folder's modules, and these, by their names."""
        token = _FOLDERS.in_use.set(self)
        with _FOLDERS.lock:
            self._users += 1
            for name, module in (modules or {}).items():
                self.lend(name, module)
        try:
            yield
        finally:
            _FOLDERS.in_use.reset(token)
            with _FOLDERS.lock:
                self._users -= 1
                while self._displaced and not self._users:
                    name, displaced = self._displaced.popitem()
                    sys.modules.pop(name, None)
                    sys.modules.update({name: displaced} if displaced else {})

    def lend(self, name: str, module: ModuleType) -> None:
        self._displaced.setdefault(name, sys.modules.get(name))
        sys.modules[name] = module

    def _is_here(self, spec: machinery.ModuleSpec, top: str) -> bool:
        here = self.locate(top)
        return here is not None and bool(_places(here) & _places(spec))

    def _copies(self) -> list[str]:
        return [as_written(name) for name in sys.modules.copy() if name.startswith(f"{self.package}.")]

    def _full_name(self, name: str) -> str:
        if not self.programs_own(name):
            return f"{self.package}.{name}"
        importlib.import_module(name)
        top = name.partition(".")[0]
        family = (other for other in sys.modules.copy() if other.partition(".")[0] == top)
        self._adopted = {other: _spec_of(other) for other in family} | self._adopted
        return name

    def _import(
        self, name: str, globals: Any = None, locals: Any = None, fromlist: Any = (), level: int = 0
    ) -> Any:
        top, importer = name.partition(".")[0], as_written((globals or {}).get("__name__", ""))
        # C code, such as `pickle`, passes an empty list, and then looks for `name` in `sys.modules`.
        if level or fromlist == [] or not self.is_sibling(top, importer):
            return builtins.__import__(name, globals, locals, fromlist, level)
        module = builtins.__import__(self._full_name(name), globals, locals, fromlist)
        return module if fromlist else self.loaded(top)


def _spec_of(name: str) -> machinery.ModuleSpec | None:
    return getattr(sys.modules.get(name), "__spec__", None)


def _places(spec: machinery.ModuleSpec) -> set[Path]:
    places = [spec.origin] if spec.origin else spec.submodule_search_locations or []
    return {Path(place).resolve() for place in places}


class _Loader(machinery.SourceFileLoader):
    """Uses no .pyc file, which would hide an edit of the same size within a second."""

    def get_code(self, fullname: str) -> CodeType:
        folder, file = _FOLDERS.of_module(fullname), Path(self.path)
        if file in folder.refused:
            raise ImportError(folder.refused[file])
        return compile(folder.read(file), self.path, "exec", dont_inherit=True)

    def exec_module(self, module: ModuleType) -> None:
        vars(module)["__builtins__"] = _FOLDERS.of_module(self.name).builtins
        super().exec_module(module)


class _Lender:
    """Loads a folder's module under its plain name, for as long as the folder is in use."""

    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    def create_module(self, spec: machinery.ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        del sys.modules[module.__name__]
        self.folder.lend(module.__name__, importlib.import_module(f"{self.folder.package}.{module.__name__}"))


class _Folders:
    """Every version of every folder, and the entry of `sys.meta_path` that finds their modules."""

    def __init__(self) -> None:
        self.by_package: dict[str, Folder] = {}
        self.in_use: contextvars.ContextVar[Folder | None] = contextvars.ContextVar("folder", default=None)
        self.lock = threading.RLock()

    def of_module(self, fullname: str) -> Folder:
        return self.by_package[fullname.partition(".")[0]]

    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> machinery.ModuleSpec | None:
        top, _, rest = fullname.partition(".")
        if top in self.by_package:
            return self.by_package[top].locate(rest)
        folder = self.in_use.get()
        if folder is None or top in sys.stdlib_module_names or folder.locate(fullname) is None:
            return None
        if rest:
            is_ours = sys.modules.get(top) is sys.modules.get(f"{folder.package}.{top}")
        else:
            is_ours = top not in sys.modules and folder.holds(top) and not folder.is_elsewhere(top)
        lender: Any = _Lender(folder)
        return machinery.ModuleSpec(fullname, lender) if is_ours else None


_FOLDERS = _Folders()


def versions_of(path: Path, adopts: bool) -> list[Folder]:
    folders = _FOLDERS.by_package.copy().values()
    return [folder for folder in folders if (folder.path, folder.adopts) == (path, adopts)]


def folder_at(path: Path, adopts: bool = True) -> Folder:
    """The folder as it is now. Its modules are kept from before, unless a file has changed."""
    with _FOLDERS.lock:
        if _FOLDERS not in sys.meta_path:
            sys.meta_path.insert(0, _FOLDERS)
        for latest in versions_of(path, adopts)[-1:]:
            if latest.package in sys.modules and latest.is_current():
                return latest
        package = f"{_PREFIX}{len(_FOLDERS.by_package)}"
        sys.modules[package] = importlib.util.module_from_spec(
            machinery.ModuleSpec(package, None, is_package=True)
        )
        return _FOLDERS.by_package.setdefault(package, Folder(path, package, adopts))
