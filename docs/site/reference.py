"""Fill each page of docs/reference with the names in its module's `__all__`."""

import importlib
import inspect
import re
import sys
from typing import Any
from unittest.mock import MagicMock

from sphinx.application import Sphinx

_FOLDER = "reference/"


def setup(app: Sphinx) -> None:
    _stand_in_for_torch()
    app.connect("source-read", _list_names)
    # After Napoleon, which has then added the attributes' types.
    app.connect("autodoc-process-docstring", _tidy_types, priority=600)
    app.connect("autodoc-process-docstring", _escape_markup, priority=700)


def _stand_in_for_torch() -> None:
    """Sphinx's own mock cannot stand in an annotation such as `Tensor | None`."""
    torch = MagicMock()
    for name in ("Tensor", "device", "dtype"):
        setattr(torch, name, type(name, (), {"__module__": "torch", "__init__": lambda *_: None}))
    torch.autograd.Function = object
    sys.modules["torch"] = torch


def _list_names(app: Sphinx, page: str, source: list[str]) -> None:
    """Functions first. A name that several modules export is described once, where its code is."""
    if not page.startswith(_FOLDER):
        return
    public = [name.removeprefix(_FOLDER) for name in app.env.found_docs if name.startswith(_FOLDER)]
    module = importlib.import_module(page.removeprefix(_FOLDER))
    links, entries = [], []
    for name in sorted(module.__all__, key=lambda name: inspect.isclass(getattr(module, name))):
        value = getattr(module, name)
        exporters = [
            other for other in public if getattr(importlib.import_module(other), name, None) is value
        ]
        home = max(exporters, key=lambda other: (value.__module__.startswith(other), len(other)))
        links.append(f":py:obj:`~{home}.{name}`")
        if home == module.__name__:
            entries.append(_entry(name, value))
    source[0] = "\n\n".join([source[0], ", ".join(links), *entries])


def _entry(name: str, value: Any) -> str:
    if not inspect.isclass(value):
        return f".. autofunction:: {name}"
    # A method's object is only built and passed on. Its members are for the library to call.
    is_method = value.__module__.startswith("marc_jax.methods.")
    return f".. autoclass:: {name}" + ("" if is_method else "\n   :members:")


def _tidy_types(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """An attribute's type as code, without the modules' names."""
    for number, line in enumerate(lines):
        if line.startswith(":vartype "):
            field, _, annotation = line.partition(": ")
            annotation = re.sub(r"\b[A-Za-z_]\w*\.(?=\w)", "", annotation)
            lines[number] = f"{field}: `{annotation}`"


def _escape_markup(app: Sphinx, kind: str, name: str, value: Any, options: Any, lines: list[str]) -> None:
    """Outside code, our docstrings' stars and bars are text, as in |H|."""
    escaped = re.sub(r"(`[^`]*`)|(?<!\\)[*|]", lambda found: found[1] or "\\" + found[0], "\n".join(lines))
    lines[:] = escaped.split("\n")
