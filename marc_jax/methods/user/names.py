"""Names of the form "module:function". Nothing here imports a user's code."""

import functools
import inspect
import sys
from typing import Any

from marc_jax.methods.user.folders import as_written


def checked_name(name: str) -> str:
    module, _, path = (part.strip() for part in name.partition(":"))
    if module.endswith(".py") or "/" in module or "\\" in module:
        raise ValueError(
            f"the method {name!r} names a file; name its module, as in 'mine:allocate' for mine.py, or "
            "'methods.mine:allocate' for methods/mine.py"
        )
    if not all(part.isidentifier() for part in (*module.split("."), *path.split("."))):
        raise ValueError(f"the method {name!r} is not of the form 'module:function'")
    return f"{module}:{path}"


def label_of(function: Any) -> str:
    """A name for messages, which need not lead back to the function."""
    while isinstance(function, functools.partial):
        function = function.func
    named = function if hasattr(function, "__qualname__") else type(function)
    module = as_written(str(getattr(named, "__module__", None)))
    return f"{'__main__' if module == '__mp_main__' else module}:{named.__qualname__}"


def name_of_function(function: Any) -> str:
    """The "module:function" that leads to `function`, or a `ValueError` that says why there is none."""
    if not callable(function):
        raise ValueError(f"{function!r} is not a function")
    name, path = label_of(function), getattr(function, "__qualname__", None)
    if path is None:
        reason = f"it is a {type(function).__name__} object"
    elif "<lambda>" in path:
        reason = "it is a lambda"
    elif "<locals>" in path:
        reason = "it is defined inside another function"
    else:
        found: Any = sys.modules.get(function.__module__)
        for part in path.split("."):
            found = getattr(found, part, None)
        if found is function or (inspect.ismethod(found) and found == function):
            return name
        reason = "that name leads to another object, or to none"
    raise ValueError(
        f"{name} cannot be found again by its name: {reason}. Define it with def at the top level of a "
        "module, or give the 'module:name' of a variable that holds it."
    )
