"""The public interface as plain data, which can be stored and compared with a later one."""

import dataclasses
import importlib
import inspect
import typing

import typer.main

from marc_jax.cli import app

PACKAGES = ["marc_jax", "marc_jax.io", "marc_jax.learning", "marc_jax.sweep"]


def public_names():
    """Each name in an `__all__`, by its dotted path."""
    modules = map(importlib.import_module, PACKAGES)
    return {
        f"{module.__name__}.{name}": describe(getattr(module, name))
        for module in modules
        for name in module.__all__
    }


def describe(thing):
    # Python gives no signature for an exception that keeps the built-in constructor.
    is_plain_error = (
        inspect.isclass(thing) and issubclass(thing, Exception) and not inspect.isfunction(thing.__init__)
    )
    description = {"module": thing.__module__, "parameters": [] if is_plain_error else parameters(thing)}
    if inspect.isclass(thing):
        fields = (
            [field.name for field in dataclasses.fields(thing)] if dataclasses.is_dataclass(thing) else []
        )
        description["fields"] = list(getattr(thing, "_fields", fields))
        description["members"] = members(thing, description["fields"])
    return description


def members(cls, fields):
    """Each method's parameters, a constant's text, and None for a property."""
    # Of a method object only the options and `name` are public; the rest is its contract with the runtime.
    if hasattr(cls, "check_size"):
        return {"name": cls.name if isinstance(cls.name, str) else None}
    names = [name for name in vars(cls) if not name.startswith(("_", "tree_")) and name not in fields]
    return {name: parameters(getattr(cls, name)) if callable(getattr(cls, name)) else None for name in names}


def parameters(function):
    return [
        {"name": name, "kind": parameter.kind.name}
        | ({} if parameter.default is parameter.empty else {"default": repr(parameter.default)})
        for name, parameter in inspect.signature(function).parameters.items()
    ]


def commands():
    """Each command's positional arguments in order, and its flags by every spelling."""
    group = typer.main.get_command(app)
    return {name: _command(command) for name, command in {"marc-jax": group, **group.commands}.items()}


def _command(command):
    arguments, flags, hints = [], {}, typing.get_type_hints(command.callback)
    for parameter in command.params:
        description = {
            "type": _value_type(hints[parameter.name]),
            "required": parameter.required,
            "default": parameter.default,
        }
        if parameter.param_type_name == "argument":
            arguments.append(description)
            continue
        flags |= dict.fromkeys(parameter.opts + parameter.secondary_opts, description)
    return {"arguments": arguments, "flags": flags}


def _value_type(hint):
    """The name of the type inside `X | None`. A "bool" takes no value, and a "list" can be repeated."""
    return (typing.get_args(hint)[0] if type(None) in typing.get_args(hint) else hint).__name__
