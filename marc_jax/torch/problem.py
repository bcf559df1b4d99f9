"""A problem that holds the caller's tensors."""

import dataclasses
from typing import Any

import jax
import numpy as np
import torch
from torch import Tensor

from marc_jax.model import problem as model
from marc_jax.torch.arguments import Recipe, by_name, holds_tensor, kept
from marc_jax.torch.autograd import call

_FIELDS = tuple(field.name for field in dataclasses.fields(model.Problem) if field.name != "block_size")


def _field(name: str) -> Any:
    def current(self: "Problem") -> Tensor | None:
        given, outline = self._recipe.arguments.get(name), getattr(self._outline, name)
        if outline is None:
            return None
        if isinstance(given, Tensor) and (given.shape, given.dtype) == (outline.shape, outline.dtype):
            return given
        return getattr(fields_of(self), name)

    return property(current)


def _size(name: str) -> Any:
    return property(lambda self: getattr(self._outline, name))


class Problem:
    """`marc_jax.Problem` on tensors, with the same arguments, fields and sizes.

    It holds the tensors themselves, and each call reads and checks them anew. So one that is built from a
    `Parameter` follows the optimiser. Numbers and other arrays are copied.

    A field is the tensor that was given, if that has the field's full shape and the gains' precision.
    Otherwise it is computed from it at each reading.
    """

    gain_sd, gain_sr, gain_rd, source_budget, relay_budget, weights, min_rate, total_budget = map(
        _field, _FIELDS
    )
    sources, subcarriers, relays, has_relay_axis, blocks, block_size = map(
        _size, ("sources", "subcarriers", "relays", "has_relay_axis", "blocks", "block_size")
    )

    def __init__(
        self,
        gain_sd: Any,
        gain_sr: Any,
        gain_rd: Any,
        source_budget: Any,
        relay_budget: Any,
        weights: Any = None,
        *,
        min_rate: Any = None,
        total_budget: Any = None,
        block_size: int = 1,
    ) -> None:
        self._hold(model.Problem, locals())

    @classmethod
    @torch.compiler.disable
    def from_coefficients(cls, *arguments: Any, **keywords: Any) -> "Problem":
        """As `marc_jax.Problem.from_coefficients`, with gradients in the coefficients and the noise."""
        build, problem = model.Problem.from_coefficients, object.__new__(cls)
        problem._hold(build, by_name(build, arguments, keywords))
        return problem

    @classmethod
    @torch.compiler.disable
    def from_jax(cls, problem: model.Problem, device: torch.device | str | None = None) -> "Problem":
        """A copy of a `marc_jax.Problem`, such as a `Scenario` draws, on `device` or else the CPU."""
        fields = call(model.checked_problem, {"problem": problem})
        return cls(**vars(jax.tree.map(lambda field: field.to(device), fields)))

    def to_jax(self) -> model.Problem:
        """A copy of the present values as a `marc_jax.Problem`, on the host and in their own precision."""
        with torch.no_grad():
            return jax.tree.map(lambda field: np.asarray(field.cpu()), fields_of(self))

    @property
    def batch_shape(self) -> tuple[int, ...]:
        return tuple(self._outline.batch_shape)

    def __repr__(self) -> str:
        sizes = ("batch_shape", "sources", "subcarriers", "relays", "block_size")
        return f"marc_jax.torch.Problem({', '.join(f'{size}={getattr(self, size)}' for size in sizes)})"

    @torch.compiler.disable
    def _hold(self, build: Any, given: dict[str, Any]) -> None:
        block_size = model.checked_block_size(given["block_size"])
        given = {name: kept(name, x) for name, x in given.items() if name not in ("self", "block_size")}
        self._recipe = Recipe(given, build, block_size)
        with torch.no_grad():
            fields = fields_of(self)
        # The other fields become tensors once, so that they too can be changed, or asked for a gradient.
        given |= {x: getattr(fields, x) for x in _FIELDS if x in given and not holds_tensor(given[x])}
        self._outline = jax.tree.map(lambda field: torch.empty_like(field, device="meta"), fields)


@torch.compiler.disable
def fields_of(problem: Problem | model.Problem) -> Any:
    """The present values, checked, cast and broadcast, as tensors in a `marc_jax.Problem`."""
    return call(model.checked_problem, {"problem": for_jax(problem)})


def for_jax(argument: Any) -> Any:
    return argument._recipe if isinstance(argument, Problem) else argument
