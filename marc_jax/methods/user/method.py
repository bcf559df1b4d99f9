"""A user's function with its options, and how it is called."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any, ClassVar

import jax
import numpy as np

from marc_jax.methods.keys import realisation_keys
from marc_jax.methods.user.code import Code
from marc_jax.model.goals import Goal
from marc_jax.model.problem import Problem
from marc_jax.runtime.blocks import on_host, rows_of

_ARGUMENTS = ("problem", "protocol", "key")


def is_function(method: object) -> bool:
    """A class is callable too, but `Greedy` for `Greedy()` is a slip."""
    return callable(method) and not isinstance(method, type)


@dataclasses.dataclass(frozen=True, repr=False)
class UserMethod:
    """`function(problem, protocol, key, **options)`, as a whole method or as the carrier stage of one."""

    code: Code
    options: Mapping[str, Any] = dataclasses.field(default_factory=dict, hash=False)

    takes_routes: ClassVar[bool] = True

    @property
    def name(self) -> str:
        return self.code.name

    def __repr__(self) -> str:
        return f"{self.name}({', '.join(f'{name}={value!r}' for name, value in self.options.items())})"

    def check_size(self, sources: int, subcarriers: int) -> None:
        """Only the function knows its limits."""

    @property
    def option_names(self) -> list[str]:
        return [name for name in self._keywords() if name != "goal"]

    @property
    def takes_any_option(self) -> bool:
        return self._has(inspect.Parameter.VAR_KEYWORD)

    @property
    def takes_goal(self) -> bool:
        # `(*args, **kwargs)` is a wrapper's signature, and says nothing of the function inside.
        is_open = self.takes_any_option and not self._has(inspect.Parameter.VAR_POSITIONAL)
        return is_open or "goal" in self._keywords()

    def check_call(self) -> None:
        try:
            self._signature().bind(*_ARGUMENTS, **self.options, **({"goal": None} if self.takes_goal else {}))
        except TypeError as error:
            arguments = ", ".join([*_ARGUMENTS, *(f"{name}=..." for name in self.options)])
            raise ValueError(
                f"the method {self.name!r} cannot be called as function({arguments}): {error}"
            ) from None

    def call(self, problem: Problem, protocol: str, goal: Goal, key: Any, written: str) -> Any:
        """What the function gives for the flattened batch. `written` is the whole method's name."""
        flat = rows_of(on_host(problem), slice(None))
        count = len(flat.weights)
        key = jax.random.key(0) if key is None else key
        keys = realisation_keys(written, key, problem.batch_shape)(slice(0, count), count)
        keywords = dict(self.options)
        if self.takes_goal:
            # As a caller writes it, so that it can be compared with a name and passed on.
            keywords["goal"] = goal if dataclasses.fields(goal) else goal.name
        copy, function = jax.tree.map(lambda leaf: np.array(leaf, order="C"), flat), self.code.function
        with self.code.running(f"the method {written!r}"):
            return function(copy, protocol, keys, **keywords)

    def _signature(self) -> inspect.Signature:
        function = self.code.function
        try:
            # A PyTorch module's own signature is a wrapper's.
            return inspect.signature(getattr(function, "forward", function))
        except (TypeError, ValueError):
            return inspect.signature(lambda *arguments, **options: None)

    def _has(self, kind: Any) -> bool:
        return any(parameter.kind is kind for parameter in self._signature().parameters.values())

    def _keywords(self) -> list[str]:
        """The parameters that can be set by name, besides the first three."""
        return [
            name
            for place, (name, parameter) in enumerate(self._signature().parameters.items())
            if parameter.kind is parameter.KEYWORD_ONLY
            or (parameter.kind is parameter.POSITIONAL_OR_KEYWORD and place >= len(_ARGUMENTS))
        ]
