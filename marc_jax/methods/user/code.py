"""A user's function with the files that it came from: found by name, digested, and sent to workers."""

import contextlib
import importlib
import importlib.util
import pickle
import sys
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from marc_jax.methods.user.errors import MethodError, reported_as
from marc_jax.methods.user.folders import Folder, as_written, file_of, folder_at
from marc_jax.methods.user.imported import first_seen, running_text
from marc_jax.methods.user.names import label_of
from marc_jax.methods.user.outlines import functions_among, innermost, outline_with_helpers
from marc_jax.methods.user.parcels import Parcel, by_value, folder_for, sha256
from marc_jax.methods.user.places import folder_with, home_of, is_importable
from marc_jax.methods.user.sources import Source, with_imports, with_packages


class Code:
    """A function, its module, and the folder from which that imports its siblings."""

    def __init__(self, name: str, function: Any = None, parcel: Parcel | None = None) -> None:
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
        code._folder, code._is_named = folder_with(module, path), True
        if code._folder is None and not is_importable(module):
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
            function, texts = self.function, {}
            modules = {source: self._imported(source) for source in self._files()}
            members = [x for module in modules.values() if module for x in vars(module).values()]
            functions = functions_among([innermost(function), *members])
            for source, module in modules.items():
                text = self._text(source)
                texts[source.short_name] = running_text(module, text, functions) if module else text
            if not Path(_defining_file(function)).is_file():
                texts[self.name] = outline_with_helpers(function).encode()
            self._digests = {name: sha256(text) for name, text in sorted(texts.items())}
        return dict(self._digests)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and self.name == other.name and self._origin() is other._origin()

    def __hash__(self) -> int:
        return hash(self.name)

    def _origin(self) -> object:
        return self._parcel or self._function

    def __deepcopy__(self, memo: object) -> "Code":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return Code, (self.name, None, self._parcel or self._packed())

    def _import(self) -> None:
        module, _, path = self.name.partition(":")
        with self.running(f"importing the method {self.name!r}"):
            found = self._module = (self._folder.load if self._folder else importlib.import_module)(module)
            for part in path.split("."):
                found = getattr(found, part, None)  # type: ignore[assignment]
        if not callable(found):
            kind = type(found).__name__
            fault = f"has no {path!r}" if found is None else f"has a {path!r} of type {kind}, not a function"
            raise ValueError(
                f"the method {self.name!r} was not found: {file_of(self._module) or module} {fault}"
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
            homes = [home for module in (self._module, defining) if (home := home_of(module))]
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

    def _packed(self) -> Parcel:
        sources, folder = self._files(), self._folder
        # Every worker has the libraries.
        own = [
            source for source in sources if source.file == file_of(self._module) or not source.is_installed
        ]
        imported = {source: module for source in own if (module := self._imported(source))}
        files = {source.short_name: sha256(self._text(source)) for source in own if source not in imported}
        path = None if folder is None else str(folder.path)
        digests = self.digests()
        if self._is_named and own and not imported:
            return Parcel(path, files, digests, None)
        late = {source.module: module for source, module in imported.items() if source.is_late}
        copies = [folder.loaded(source.module) for source in own if folder]
        modules = [module for module in (self._module, *imported.values(), *copies) if module]
        try:
            return Parcel(path, files, digests, by_value((self._function, late), modules))
        except Exception as error:
            raise MethodError(
                f"the method {self.name!r} cannot be sent to another process: {error}. It goes with the "
                "objects that it uses, since this program holds its module and may have changed them."
            ) from error

    def _unpack(self) -> None:
        assert self._parcel is not None
        pickled = self._parcel.pickled
        self._folder, faults = folder_for(self._parcel)
        if pickled is None:
            if faults:
                raise MethodError(f"the method {self.name!r} cannot run here: {next(iter(faults.values()))}")
            self._import()
            return
        if self._folder is not None:
            self._folder.refused = faults
        with self.running(f"unpickling the method {self.name!r}"):
            self._function, self._sent_modules = pickle.loads(pickled)


def _defining_file(function: Any) -> str:
    return getattr(getattr(innermost(function), "__code__", None), "co_filename", "")
