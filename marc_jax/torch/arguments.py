"""A call's arguments, split into numbers that may change between calls, and the form that holds them."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from torch import Tensor

from marc_jax.model.foreign_arrays import read_array
from marc_jax.model.validation import own_copy


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Recipe:
    """An argument that JAX is to make, as `build(**arguments, block_size=block_size)`."""

    arguments: dict[str, Any]
    build: Callable[..., Any] = dataclasses.field(metadata={"static": True})
    block_size: int = dataclasses.field(metadata={"static": True})

    def built(self) -> Any:
        return self.build(**self.arguments, block_size=self.block_size)


@dataclasses.dataclass(frozen=True)
class Form:
    """`function` of its arguments' numbers alone. Equal forms share a compiled derivative.

    `fixed` has an entry for each leaf of `structure`: the leaf itself, or None in place of numbers.
    """

    function: Callable[..., Any]
    structure: Any
    fixed: tuple[Any, ...]

    def __call__(self, *values: Any) -> Any:
        given = iter(values)
        arguments = self.structure.unflatten(next(given) if leaf is None else leaf for leaf in self.fixed)
        return self.function(
            **{name: x.built() if isinstance(x, Recipe) else x for name, x in arguments.items()}
        )


def by_name(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> dict[str, Any]:
    """All the arguments of a call, with their defaults."""
    try:
        bound = inspect.signature(function).bind(*arguments, **keywords)
    except TypeError as error:
        raise TypeError(f"{function.__name__}(): {error}") from None
    bound.apply_defaults()
    return dict(bound.arguments)


def split(function: Callable[..., Any], arguments: Mapping[str, Any]) -> tuple[Form, dict[str, Any]]:
    """The form of `function(**arguments)`, and the values to call it with, by their names."""
    leaves, structure = jax.tree.flatten_with_path(dict(arguments), is_leaf=_is_plain_list)
    values, fixed = {}, []
    for path, leaf in leaves:
        name = jax.tree_util.keystr(path, simple=True, separator=".").replace(".arguments.", ".")
        leaf = kept(name, leaf)
        if _is_data(leaf):
            values[name] = leaf
        fixed.append(None if name in values else leaf)
    return Form(function, structure, tuple(fixed)), values


def holds_tensor(value: Any) -> bool:
    return isinstance(value, Tensor) or (isinstance(value, list | tuple) and any(map(holds_tensor, value)))


def kept(name: str, value: Any) -> Any:
    """`value`, safe to read later: an array that is no tensor is copied, since the caller may refill it."""
    if value is None or isinstance(value, str | int | float | np.bool_ | jax.Array) or holds_tensor(value):
        return value
    named = read_array(name, value)
    if not named.is_plain:
        raise ValueError(
            f"{name} has named axes, which tensors lack. Pass its values in the problem's order, or align "
            "them in a marc_jax.Problem and use Problem.from_jax"
        )
    # What holds no numbers is left for the function to refuse.
    return value if named.array.dtype == object else own_copy(named.array, named.array.dtype)


def _is_plain_list(value: Any) -> bool:
    return isinstance(value, list | tuple) and not holds_tensor(value)


def _is_data(leaf: Any) -> bool:
    if isinstance(leaf, int | float):
        # A smoothing of 0 selects the exact formula, but only where JAX can see that it is 0.
        return leaf != 0 and leaf is not True
    return isinstance(leaf, Tensor | jax.Array | np.ndarray)
