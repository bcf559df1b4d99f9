"""How a user's function reaches another process, and the check that the same code runs there."""

import contextlib
import hashlib
import sys
import threading
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

from marc_jax.methods.user.folders import Folder, folder_at, versions_of

_PICKLING = threading.RLock()


class Parcel(NamedTuple):
    """What another process needs. `files` must be the same there, by their paths from `folder`.

    `pickled` is the function itself, where the program may have changed a module that it uses.
    """

    folder: str | None
    files: dict[str, str]
    digests: dict[str, str]
    pickled: bytes | None


def folder_for(parcel: Parcel) -> tuple[Folder | None, dict[Path, str]]:
    """The parcel's folder in this process, and what is wrong with each file that is not the sender's."""
    if parcel.folder is None:
        return None, {}
    # A worker keeps the version that it has loaded, even if a file is edited during a sweep.
    for folder in reversed(versions_of(Path(parcel.folder), adopts=False)):
        if not _faults(folder, parcel.files):
            return folder, {}
    folder = folder_at(Path(parcel.folder), adopts=False)
    return folder, _faults(folder, parcel.files)


def sha256(text: bytes) -> str:
    return hashlib.sha256(text).hexdigest()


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


def by_value(thing: Any, modules: list[ModuleType]) -> bytes:
    """A pickle that holds the functions and objects of `modules` themselves, and not only their names."""
    import cloudpickle

    with _PICKLING, contextlib.ExitStack() as stack:
        for module in modules:
            is_new = module.__name__ not in cloudpickle.list_registry_pickle_by_value()
            if is_new and module.__name__ in sys.modules:
                cloudpickle.register_pickle_by_value(module)
                stack.callback(cloudpickle.unregister_pickle_by_value, module)
        return cloudpickle.dumps(thing)
