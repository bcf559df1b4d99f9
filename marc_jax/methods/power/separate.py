"""Separate power allocation: the relay and the sources take turns (the paper's Algorithm 4)."""

import dataclasses
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.methods.power.water_level import Filled, water_fill
from marc_jax.model.owners import Assigned, assign, equal_powers
from marc_jax.model.protocols import Protocol
from marc_jax.model.protocols.base import Response
from marc_jax.model.protocols.formulas import LARGEST_GAIN
from marc_jax.model.scaling import Outcome, Scaled
from marc_jax.model.validation import check_count, check_positive
from marc_jax.numerics.primitives import row_sum
from marc_jax.runtime.kernel import PowerMethod, new_history, record

#: DF keeps this share of each update (the paper's equation 50); full updates lock onto the kink at once.
_DF_FILTER = 0.25


class _State(NamedTuple):
    p: Array
    q: Array
    objective: Array
    source_level: Array
    relay_level: Array
    best_p: Array
    best_q: Array
    best: Array
    cycles: Array
    history: Array | None
    converged: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Separate(PowerMethod):
    """From equal powers, water-fill the relay, then all sources, until the rate settles.

    One iteration is one such cycle. Under DF each update is filtered and the best iterate is kept; the
    method still stalls at the kink, which `Joint` does not.

    Attributes:
        tolerance: stop when a cycle changes the objective by less than this share of it.
        max_cycles: the cap on iterations.
    """

    tolerance: float = 1e-6
    max_cycles: int = 200
    name: ClassVar[str] = "separate"
    numeric_options: ClassVar = ("tolerance",)

    def __post_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_count("max_cycles", self.max_cycles, most=10**6)

    def start(self, protocol: Protocol, problem: Scaled, history: bool) -> _State:
        links = assign(problem)
        p, q = equal_powers(protocol, links)
        objective = links.objective(protocol, p, q)
        # Levels as for plain water-filling, with the relay paying for half of the rate.
        snr = protocol.snr(links.a * p, links.b * p, links.c * q)
        worth = links.collect(links.w * snr / (1 + snr))
        levels = p.size / worth, 2 * p.size / worth.sum(keepdims=True)
        no = jnp.array(False)
        trace = new_history(history, self.max_cycles, objective)
        return _State(p, q, objective, *levels, p, q, objective, jnp.int32(0), trace, no, no)

    def advance(self, protocol: Protocol, problem: Scaled, state: _State) -> _State:
        links = assign(problem)

        def filtered(new: Array, old: Array) -> Array:
            return _DF_FILTER * new + (1 - _DF_FILTER) * old if protocol.has_kink else new

        relay = _fill_relay(protocol, links, state.p, state.relay_level)
        q = filtered(relay.power, state.q)
        sources = _fill_sources(protocol, links, q, state.source_level)
        p = filtered(sources.power, state.p)

        objective = links.objective(protocol, p, q)
        tolerance = jnp.maximum(self.tolerance, 2 * float(jnp.finfo(p.dtype).eps))
        settled = jnp.abs(objective - state.objective) <= tolerance * objective
        settled |= not protocol.uses_relay
        better = objective >= state.best
        cycles = state.cycles + 1
        best = jnp.where(better, objective, state.best)
        return _State(
            p,
            q,
            objective,
            sources.level,
            relay.level,
            jnp.where(better, p, state.best_p),
            jnp.where(better, q, state.best_q),
            best,
            cycles,
            record(state.history, cycles, best),
            settled & relay.converged & sources.converged,
            settled | (cycles >= self.max_cycles),
        )

    def finish(self, protocol: Protocol, problem: Scaled, state: _State) -> Outcome:
        owner = assign(problem).owner
        return Outcome(owner, state.best_p, state.best_q, state.converged, state.cycles, state.history)


def _ceiling(weighted_gain: Array) -> Array:
    largest = LARGEST_GAIN[weighted_gain.dtype.name]
    return jnp.minimum(largest / weighted_gain, 1e-4 * float(jnp.finfo(weighted_gain.dtype).max))


def _fill_relay(protocol: Protocol, links: Assigned, p: Array, guess: Array) -> Filled:
    A, B = links.a * p, links.b * p

    def respond(level: Array) -> Response:
        y, slope = protocol.relay_response(A, B, links.c * (links.w * level))
        return Response(y * (links.w * level), slope * links.w)

    def collect(values: Array) -> Array:
        return row_sum(values)[None]

    limit = jnp.where(links.w > 0, protocol.relay_limit(A, B, links.c), 0)
    return water_fill(
        respond, collect, lambda level: level, limit, guess, _ceiling(collect(links.c * links.w))
    )


def _fill_sources(protocol: Protocol, links: Assigned, q: Array, guess: Array) -> Filled:
    C = links.c * q

    def respond(level: Array) -> Response:
        depth = links.w * level
        x, slope = protocol.source_response(links.a * depth, links.b * depth, C)
        return Response(x * depth, slope * links.w)

    limit = jnp.where(links.w > 0, protocol.source_limit(links.a, links.b, C), 0)
    ceiling = _ceiling(links.collect((links.a + links.b) * links.w))
    return water_fill(respond, links.collect, links.spread, limit, guess, ceiling)
