"""Which folder a user's module belongs to."""

import importlib
import importlib.util
import sys
from pathlib import Path
from types import ModuleType

from marc_jax.methods.user.folders import Folder, as_written, file_of, folder_at
from marc_jax.methods.user.sources import Source, holds_libraries


def folder_with(module: str, path: Path) -> Folder | None:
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
        place = spec and (next(iter(spec.submodule_search_locations or ()), None) or spec.origin)
        if not place or holds_libraries(Path(place).parent):
            return None
        folder = folder_at(Path(place).parent.resolve())
    return folder if folder.locate(module) else None


def is_importable(module: str) -> bool:
    top = module.partition(".")[0]
    return top in sys.modules or importlib.util.find_spec(top) is not None


def home_of(module: ModuleType | None) -> tuple[Path, Source] | None:
    """The folder from which a module's name counts, and its file."""
    if module is None or file_of(module) is None or module.__name__.partition(".")[0] == "marc_jax":
        return None
    # Only its spec has the full name of a module that was run with `python -m`.
    spec = module.__spec__ if module.__name__ == "__main__" else None
    name, file = as_written(spec.name if spec else module.__name__), Path(str(module.__file__)).absolute()
    depth = name.count(".") + (file.stem == "__init__")
    folder = file.parents[min(depth, len(file.parents) - 1)]
    return folder.resolve(), Source(name, folder.resolve() / file.relative_to(folder))
