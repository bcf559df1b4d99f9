"""The contract between a device method, written for one scaled realisation, and the code that batches it."""

import abc
import copy
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jaxtyping import Array

from marc_jax.model.goal_scaling import GoalOutcome
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Outcome, Scaled

#: The `vmap` axis over which `advance` runs.
LANE_AXIS = "lane"


class Kernel(abc.ABC):
    """A device method as a state machine. Subclasses are frozen dataclasses of their options.

    The state is a pytree with a boolean field `done`. Between calls of `advance`, finished realisations
    give up their lane to waiting ones, so `advance` should do a burst of work and end within a cap.
    """

    name: ClassVar[str]
    #: Positive options that the program takes as arrays, so that another value needs no compilation.
    numeric_options: ClassVar[tuple[str, ...]] = ()
    #: Whether the kernel is given `Scaled.utility`, and finishes with a `GoalOutcome`.
    takes_goal: ClassVar[bool] = False
    #: Whether the kernel, or else the one `for_goals`, takes several relays, blocks and mixtures.
    takes_routes: ClassVar[bool] = False

    def for_goals(self) -> "Kernel | None":
        """The kernel that stands in for a goal, a limit or routes. None if the method ignores goals."""
        return None

    def numbers(self) -> dict[str, float]:
        values = {name: getattr(self, name) for name in self.numeric_options}
        return {name: float(value) for name, value in values.items() if value is not None}

    def holding(self, **values: Any) -> Self:
        """A copy with other options, unchecked, since they may be traced."""
        other = copy.copy(self)
        vars(other).update(values)
        return other

    def outline(self, sources: int, subcarriers: int, dtype: Any) -> Self:
        """A copy that equals another kernel's if they trace to the same program at this size."""
        return self.holding(**dict.fromkeys(self.numbers(), "data"))

    def shared_size(self, sources: int, subcarriers: int) -> int | None:
        """The N to pad to, so that nearby sizes share a program. The kernel then heeds `Scaled.budget`."""
        return None

    def lane_values(self, sources: int, subcarriers: int) -> int:
        """How many numbers one realisation's working arrays hold, which sets the tile size."""
        return sources * subcarriers

    def is_uneven(self, sources: int) -> bool:
        """Whether some realisations are expected to take many times as long as others."""
        return False

    def check_size(self, sources: int, subcarriers: int) -> None:  # noqa: B027
        """Raise `ValueError` if the method cannot run at this size. `subcarriers` counts blocks."""

    @abc.abstractmethod
    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> Any: ...

    @abc.abstractmethod
    def advance(self, protocol: Protocol, problem: Scaled, state: Any) -> Any: ...

    @abc.abstractmethod
    def finish(self, protocol: Protocol, problem: Scaled, state: Any) -> Outcome | GoalOutcome: ...


class Hurriable(Kernel):
    """A kernel whose bursts are often short, and can then run together instead of waiting for long ones."""

    @abc.abstractmethod
    def looks_quick(self, state: Any) -> Array:
        """Whether the next burst is likely to be short."""

    @abc.abstractmethod
    def advance(
        self, protocol: Protocol, problem: Scaled, state: Any, is_hurried: Array | None = None
    ) -> Any:
        """In a hurry, a burst that turns out long is dropped, and the state only ceases to look quick.

        So results do not depend on who shares the lanes.
        """


class PowerMethod(Kernel):
    """A kernel that is given the owners."""


def new_history(wanted: bool, iterations: int, first: Array) -> Array | None:
    return jnp.full(iterations + 1, first) if wanted else None


def record(history: Array | None, iteration: Array, objective: Array) -> Array | None:
    """Write `objective` at `iteration` and every later entry."""
    if history is None:
        return None
    return jnp.where(jnp.arange(history.size, dtype=jnp.int32) >= iteration, objective, history)


def in_any_lane(flag: Array) -> Array:
    """Inside `advance`: one flag for all lanes, so that a `lax.cond` on it really skips the other branch."""
    return jax.lax.psum(flag.astype(jnp.int32), LANE_AXIS) > 0
