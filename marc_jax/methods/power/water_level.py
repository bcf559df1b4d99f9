"""The search for the water levels (1/price) at which nodes spend their budgets."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols.base import Response
from marc_jax.numerics.primitives import stored
from marc_jax.runtime.kernel import in_any_lane

_MAX_STEPS = 100
_GROWTH = 16.0


class _Bracket(NamedTuple):
    level: Array
    low: Array
    high: Array
    response: Response
    settled: Array
    steps: Array


class Filled(NamedTuple):
    power: Array
    level: Array
    converged: Array


def water_fill(
    respond: Callable[[Array], Response],
    collect: Callable[[Array], Array],
    spread: Callable[[Array], Array],
    limit: Array,
    guess: Array,
    ceiling: Array,
) -> Filled:
    """Powers `[N]` at which each of several nodes spends its budget of N, by bisection with Newton steps.

    Args:
        respond: each subcarrier's power at its node's level.
        collect: sums subcarriers into nodes.
        spread: hands each subcarrier its node's value.
        limit: the most power that helps on each subcarrier. A node that can afford all of it takes that.
        guess: each node's first level.
        ceiling: the highest level that is safe from overflow.
    """
    budget = limit.size
    eps = float(jnp.finfo(limit.dtype).eps)
    saturated = collect(jnp.minimum(limit, 2 * budget)) <= budget

    def narrow(bracket: _Bracket) -> _Bracket:
        level = bracket.level
        response = Response(*map(stored, respond(stored(spread(level)))))
        spent = collect(response.power)
        over = spent > budget
        low, high = jnp.where(over, bracket.low, level), jnp.where(over, level, bracket.high)
        # The last Newton step, taken on the powers, squares this miss, and the rate loses its square again.
        # At very low SNR no level in the dtype comes that close; the level just above then serves.
        hit = jnp.abs(spent - budget) <= eps**0.3 * budget
        tight = high <= low * (1 + 4 * eps)
        settled = bracket.settled | hit | (tight & over) | (low >= ceiling)
        newton = level + (budget - spent) / collect(response.slope)
        newton = jnp.where(
            over, jnp.minimum(newton, level * (1 - 2 * eps)), jnp.maximum(newton, level * (1 + 2 * eps))
        )
        halved = jnp.where(low > 0, jnp.sqrt(low) * jnp.sqrt(high), high / _GROWTH)
        fallback = jnp.where(tight, high, jnp.where(jnp.isinf(high), low * _GROWTH, halved))
        # Newton steps can cycle between the ends of an S-shaped curve, so every fourth step bisects.
        trusted = (newton > low) & (newton < high) & ((bracket.steps % 4 != 3) | (bracket.steps < 4))
        level = jnp.where(settled, level, jnp.minimum(jnp.where(trusted, newton, fallback), ceiling))
        return _Bracket(level, low, high, response, settled, bracket.steps + 1)

    first = _Bracket(
        jnp.minimum(guess, ceiling),
        jnp.zeros_like(guess),
        jnp.full_like(guess, jnp.inf),
        Response(jnp.zeros_like(limit), jnp.zeros_like(limit)),
        saturated,
        jnp.int32(0),
    )
    # A node that has settled keeps its level, so the extra steps that other lanes need do not change it.
    last = jax.lax.while_loop(lambda b: in_any_lane(~b.settled.all()) & (b.steps < _MAX_STEPS), narrow, first)
    power, slope = last.response
    total_slope = collect(slope)
    rise = jnp.where(total_slope > 0, (budget - collect(power)) / total_slope, 0)
    rise = jnp.clip(rise, -last.level / 8, last.level / 8)
    power = stored(jnp.maximum(power + slope * spread(rise), 0))
    spent = collect(power)
    power *= spread(jnp.where(spent > 0, budget / spent, 0))
    return Filled(stored(jnp.where(spread(saturated), limit, power)), last.level + rise, last.settled.all())
