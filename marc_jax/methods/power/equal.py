"""Equal power allocation."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.model.owners import Assigned, assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.mixture import Mixture, under_index
from marc_jax.model.rates import owned
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.numerics.primitives import first_maximum
from marc_jax.runtime.kernel import PowerMethod, new_history


class _State(NamedTuple):
    history: Array | None
    done: Array


@dataclasses.dataclass(frozen=True)
class Equal(PowerMethod):
    """Each node spreads its budget evenly over its subcarriers. This counts as one iteration.

    Under `direct` and `two-slot` the relay stays silent. Where there is a choice, each subcarrier takes the
    relay and protocol that would be best if the R relays served N / R subcarriers each.
    """

    name: ClassVar[str] = "equal"
    takes_routes: ClassVar = True

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        links, p, q = _allocation(protocol, problem)
        return _State(new_history(history, 1, links.objective(protocol, p, q)), jnp.array(True))

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        return state

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> Outcome:
        links, p, q = _allocation(protocol, problem)
        return Outcome(links.owner, p, q, state.done, jnp.int32(1), state.history, relay=links.relay)


def _allocation(protocol: Protocol, problem: Scaled) -> tuple[Assigned, Array, Array]:
    if not problem.has_routes:
        links = assign(problem)
        return links, *equal_powers(protocol, links)
    assert problem.owner is not None
    links = assign(problem, relay=jnp.zeros_like(problem.owner))
    p, q = equal_powers(protocol, links)
    B, C = owned(problem.b, links.owner[None]) * p, problem.c * problem.relays
    A = jnp.broadcast_to(links.a * p, B.shape)
    links = assign(problem, relay=first_maximum(protocol.snr(A, B, C)))
    if isinstance(protocol, Mixture):
        index = protocol.best_index(A[0], links.b * p, links.c * problem.relays)
        q = under_index(protocol, index, lambda member: q * float(member.uses_relay))
    return links, p, q * links.spread_relays(links.budget / jnp.maximum(links.collect_relays(q), 1))
