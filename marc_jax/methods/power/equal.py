"""Equal power allocation."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.model.owners import assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.runtime.kernel import PowerMethod, new_history


class _State(NamedTuple):
    history: Array | None
    done: Array


@dataclasses.dataclass(frozen=True)
class Equal(PowerMethod):
    """Each node spreads its budget evenly over its subcarriers. This counts as one iteration.

    Under `direct` the relay stays silent.
    """

    name: ClassVar[str] = "equal"

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        links = assign(problem)
        objective = links.objective(protocol, *equal_powers(protocol, links))
        return _State(new_history(history, 1, objective), jnp.array(True))

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        return state

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> Outcome:
        links = assign(problem)
        return Outcome(links.owner, *equal_powers(protocol, links), state.done, jnp.int32(1), state.history)
