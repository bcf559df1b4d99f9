"""A user's function with the files that it came from: found by name, digested, and sent to workers."""

import contextlib
import importlib
import importlib.util
import pickle
import sys
import threading
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from marc_jax.methods.user.digests import (
    digest_of_function,
    digest_of_imported,
    first_seen,
    innermost,
    sha256,
)
from marc_jax.methods.user.errors import MethodError, reported_as
from marc_jax.methods.user.folders import Folder, as_written, file_of, folder_at, versions_of
from marc_jax.methods.user.names import label_of
from marc_jax.methods.user.sources import Source, holds_libraries, with_imports, with_packages

_PICKLING = threading.RLock()


class _Parcel(NamedTuple):
    """What another process needs. `files` must be the same there, by their paths from `folder`.

    `pickled` is the function itself, where the program may have changed a module that it uses.
    """

    folder: str | None
    files: dict[str, str]
    digests: dict[str, str] | None
    pickled: bytes | None


class Code:
    """A function, its module, and the folder from which that imports its siblings."""

    def __init__(self, name: str, function: Any = None, parcel: _Parcel | None = None) -> None:
        self.name, self._function, self._parcel = name, function, parcel
        self._module: ModuleType | None = None
        self._folder: Folder | None = None
        self._sent_modules: Mapping[str, ModuleType] = {}
        self._sources: list[Source] | None = None
        self._digests = None if parcel is None else parcel.digests
        self._is_named = False

    @classmethod
    def of(cls, function: Callable[..., Any]) -> "Code":
        code = cls(label_of(function), function)
        code._module = sys.modules.get(getattr(innermost(function), "__module__", ""))
        return code

    @classmethod
    def named(cls, name: str, path: Path) -> "Code":
        """Imports the module, from `path` or else from the import path."""
        code, module = cls(name), name.partition(":")[0]
        code._folder, code._is_named = _folder_with(module, path), True
        if code._folder is None and not _is_importable(module):
            raise ValueError(
                f"the method {name!r} needs the module {module!r}, which is neither in {path} nor on the "
                "import path"
            )
        code._import()
        for source in code._files():
            if imported := code._imported(source):
                first_seen(imported, code._text(source))
        return code

    @property
    def is_packed(self) -> bool:
        """Whether it was unpickled, and has not been needed yet."""
        return self._function is None

    @property
    def function(self) -> Callable[..., Any]:
        if self._function is None:
            self._unpack()
        return self._function

    @contextlib.contextmanager
    def running(self, subject: str) -> Iterator[None]:
        """For all of the user's code: it finds its siblings, and its errors are reported as `subject`'s."""
        folder = self._folder if self._is_named or self._parcel else None
        with (
            reported_as(subject, self._is_users_file, self._parcel is not None),
            folder.in_use(self._sent_modules) if folder else contextlib.nullcontext(),
        ):
            yield

    def digests(self) -> dict[str, str]:
        if self._digests is None:
            function, sources = self.function, self._files()
            modules = {source: self._imported(source) for source in sources}
            holders = list(filter(None, modules.values()))
            digests = {
                self._short_name(source): digest_of_imported(module, self._text(source), holders)
                if module
                else sha256(self._text(source))
                for source, module in modules.items()
            }
            if not Path(_defining_file(function)).is_file():
                digests[self.name] = digest_of_function(function)
            self._digests = dict(sorted(digests.items()))
        return dict(self._digests)

    def __reduce__(self) -> tuple[Any, ...]:
        return Code, (self.name, None, self._parcel or self._packed())

    def _import(self) -> None:
        module, _, path = self.name.partition(":")
        with self.running(f"importing the method {self.name!r}"):
            found = self._module = (self._folder.load if self._folder else importlib.import_module)(module)
            for part in path.split("."):
                found = getattr(found, part, None)  # type: ignore[assignment]
        if not callable(found):
            fault = "has no" if found is None else f"has a {type(found).__name__} and no function as"
            raise ValueError(
                f"the method {self.name!r} was not found: {file_of(self._module) or module} {fault} {path!r}"
            )
        self._function = found

    def _is_users_file(self, name: str) -> bool:
        if self._function is not None and name == _defining_file(self._function):
            return True
        if name == getattr(self._module, "__file__", None):
            return True
        if self._folder is None or not Path(name).is_relative_to(self._folder.path):
            return False
        # The folder may hold an environment, or this package.
        top, *below = Path(name).relative_to(self._folder.path).parts
        return top != "marc_jax" and "site-packages" not in below

    def _files(self) -> list[Source]:
        """The module's file, the function's, and those of the folder that they import."""
        if self._sources is None:
            defining = sys.modules.get(getattr(innermost(self._function), "__module__", ""))
            homes = [home for module in (self._module, defining) if (home := _home(module))]
            if self._folder is None and homes:
                self._folder = folder_at(homes[0][0])
            self._sources = []
            if (folder := self._folder) is not None:
                inside = [source for path, source in homes if path == folder.path]
                names = [
                    name for source in inside for name in (source.module, *folder.brought_in(source.module))
                ]
                roots = [source for name in names for source in with_packages(folder, name)]
                self._sources = with_imports(folder, roots + inside)
                self._sources += [source for path, source in homes if path != folder.path]
        return self._sources

    def _text(self, source: Source) -> bytes:
        assert self._folder is not None
        return source.file.read_bytes() if self._imported(source) else self._folder.read(source.file)

    def _imported(self, source: Source) -> ModuleType | None:
        """The module, if it was imported in the ordinary way, and so is the program's to change."""
        for module in (self._module, sys.modules.get(source.module)):
            is_ordinary = module is not None and as_written(module.__name__) == module.__name__
            if is_ordinary and file_of(module) == source.file.resolve():
                return module
        return None

    def _short_name(self, source: Source) -> str:
        packages = source.module.split(".")[: None if source.file.stem == "__init__" else -1]
        return "/".join([*packages, source.file.name])

    def _packed(self) -> _Parcel:
        sources, folder = self._files(), self._folder
        own = [source for source in sources if folder and source.file.is_relative_to(folder.path)]
        imported = {source: module for source in own if (module := self._imported(source))}
        files = {
            self._short_name(source): sha256(self._text(source)) for source in own if source not in imported
        }
        path = None if folder is None else str(folder.path)
        if self._is_named and own and not imported:
            return _Parcel(path, files, self.digests(), None)
        late = {source.module: module for source, module in imported.items() if source.is_late}
        copies = [folder.loaded(source.module) for source in own if folder]
        modules = [module for module in (self._module, *imported.values(), *copies) if module]
        try:
            return _Parcel(path, files, self._digests, _by_value((self._function, late), modules))
        except Exception as error:
            raise MethodError(
                f"the method {self.name!r} cannot be sent to another process: {error}. It goes with the "
                "objects that it uses, since this program holds its module and may have changed them."
            ) from error

    def _unpack(self) -> None:
        assert self._parcel is not None
        path, files, _, pickled = self._parcel
        faults = {}
        if path is not None:
            # A worker keeps the version that it has loaded, even if the file is edited during a sweep.
            for self._folder in [*versions_of(Path(path), False)[::-1], None]:  # noqa: B020
                self._folder = self._folder or folder_at(Path(path), adopts=False)
                if not (faults := _faults(self._folder, files)):
                    break
        if pickled is None:
            if faults:
                raise MethodError(f"the method {self.name!r} cannot run here: {next(iter(faults.values()))}")
            self._import()
            return
        if self._folder is not None:
            self._folder.refused = faults
        with self.running(f"unpickling the method {self.name!r}"):
            self._function, self._sent_modules = pickle.loads(pickled)


def _folder_with(module: str, path: Path) -> Folder | None:
    """The folder to load `module` from. None for one that is installed, or that the program has."""
    top = module.partition(".")[0]
    if top == "__main__":
        return None
    folder = folder_at(path)
    if not folder.holds(top):
        if top in sys.modules or top in sys.stdlib_module_names:
            return None
        importlib.invalidate_caches()
        spec = importlib.util.find_spec(top)
        place = spec and next(iter(spec.submodule_search_locations or [spec.origin]))
        if not place or holds_libraries(Path(place).parent):
            return None
        folder = folder_at(Path(place).parent.resolve())
    return folder if folder.locate(module) else None


def _is_importable(module: str) -> bool:
    top = module.partition(".")[0]
    return top in sys.modules or importlib.util.find_spec(top) is not None


def _defining_file(function: Any) -> str:
    return getattr(getattr(innermost(function), "__code__", None), "co_filename", "")


def _home(module: ModuleType | None) -> tuple[Path, Source] | None:
    """The folder from which a module's name counts, and its file."""
    if module is None or file_of(module) is None or module.__name__.partition(".")[0] == "marc_jax":
        return None
    name, file = as_written(module.__name__), Path(str(module.__file__)).absolute()
    depth = name.count(".") + (file.stem == "__init__")
    folder = file.parents[min(depth, len(file.parents) - 1)]
    return folder.resolve(), Source(name, folder.resolve() / file.relative_to(folder))


def _faults(folder: Folder, files: Mapping[str, str]) -> dict[Path, str]:
    faults = {}
    for name, digest in files.items():
        file = folder.path / name
        try:
            if sha256(folder.read(file)) != digest:
                faults[file] = f"{file} differs from the file that the method was made from"
        except OSError:
            faults[file] = f"{file} is missing or unreadable, and every worker needs it at that path"
    return faults


def _by_value(thing: Any, modules: list[ModuleType]) -> bytes:
    """A pickle that holds the functions and objects of `modules` themselves, and not only their names."""
    import cloudpickle

    with _PICKLING, contextlib.ExitStack() as stack:
        for module in modules:
            is_new = module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            if is_new and module.__name__ in sys.modules:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(thing)
