"""Draws the gains of a batch on the device: path loss, shadowing and small-scale fading."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marc_jax.channels.draws import complex_normal, realisation_keys, uniform_pairs
from marc_jax.channels.geometry import Sector, squared_length
from marc_jax.model.problem import Problem
from marc_jax.model.validation import MAX_SUBCARRIERS

# Subcarriers and taps take the columns below these.
_SHADOW_COLUMN = np.array([MAX_SUBCARRIERS])
_PLACE_COLUMN = np.array([MAX_SUBCARRIERS + 1])
# Each relay's links have a range of addresses this long. Changing it would change every later relay's draws.
_RELAY_STRIDE = 2**16


class Model(NamedTuple):
    """A scenario as numbers. Rows are links: K source-destination, R·K source-relay, R relay-destination.

    With a `sector`, the sources' offsets are those of its apex. `unit_gain` is the mean gain at length 1.
    """

    offsets: Float[Array, "links 2"]
    exponent: Float[Array, ""]
    unit_gain: Float[Array, " links"] | None
    radius: Float[Array, ""] | None
    sector: Sector | None
    min_distance: Float[Array, ""]
    shadowing_db: Float[Array, " links"] | None
    rician_factor: Float[Array, " links"] | None
    tap_responses: Float[Array, "2 taps N"] | None
    source_budget: Float[Array, " K"]
    relay_budget: Float[Array, " R"]
    weights: Float[Array, " K"]
    min_rate: Float[Array, " K"] | None
    total_budget: Float[Array, ""] | None


@functools.partial(jax.jit, static_argnames=("count", "subcarriers"))
def draw_problem(model: Model, key: Array, start: Array, count: int, subcarriers: int) -> Problem:
    """One relay gets no axis."""
    sources, relays = model.weights.size, model.relay_budget.size
    relay_axis = (relays,) if relays > 1 else ()
    addresses = _addresses(sources, relays)
    keys = realisation_keys(key, start, count)
    mean = _mean_gains(model, keys, addresses)

    def gains(rows: slice) -> Array:
        factor = None if model.rician_factor is None else model.rician_factor[None, rows, None]
        return mean[:, rows, None] * _fading(model, factor, keys, addresses[rows], subcarriers)

    return Problem(
        gains(slice(sources)),
        gains(slice(sources, -relays)).reshape(count, *relay_axis, sources, subcarriers),
        gains(slice(-relays, None)).reshape(count, *relay_axis, subcarriers),
        model.source_budget,
        model.relay_budget.reshape(relay_axis),
        model.weights,
        min_rate=model.min_rate,
        total_budget=model.total_budget,
    )


def _addresses(sources: int, relays: int) -> np.ndarray:
    """A link keeps its address, and so its draws, when sources or relays are added."""
    direct, onward = 1 + 2 * np.arange(sources), _RELAY_STRIDE * np.arange(relays)
    return np.concatenate([direct, (onward[:, None] + direct + 1).ravel(), onward])


def _mean_gains(model: Model, keys: Array, addresses: np.ndarray) -> Float[Array, "#count links"]:
    dtype = model.offsets.dtype
    mean = _squared_lengths(model, keys, addresses) ** (-model.exponent / 2)
    if model.unit_gain is not None:
        mean = mean * model.unit_gain[None]
    if model.shadowing_db is not None:
        half_normal, _ = complex_normal(*uniform_pairs(keys, addresses, _SHADOW_COLUMN, dtype))
        mean = mean * 10.0 ** (model.shadowing_db[None] * half_normal[..., 0] * (2**0.5 / 10))
    return mean


def _squared_lengths(model: Model, keys: Array, addresses: np.ndarray) -> Float[Array, "#count links"]:
    """After any random placing, which is uniform over the area."""
    squared = squared_length(model.offsets)[None]
    if model.radius is None and model.sector is None:
        return squared
    area, turn = uniform_pairs(keys, addresses[: model.weights.size], _PLACE_COLUMN, model.offsets.dtype)
    relays = model.relay_budget.size
    floor = jnp.minimum(squared, model.min_distance**2)
    if model.sector is None:
        assert model.radius is not None
        reach, bearing = model.radius * jnp.sqrt(area), 2 * np.pi * turn
    else:
        inner, outer, angle = model.sector
        reach, bearing = jnp.sqrt(inner**2 * (1 - area) + outer**2 * area), angle * (turn - 0.5)
        # No source stands at the apex, so a short offset from it is no reason for a lower floor.
        floor = floor.at[:, :-relays].set(model.min_distance**2)
    step = reach * jnp.concatenate([jnp.cos(bearing), jnp.sin(bearing)], axis=-1)
    steps = jnp.concatenate([step] * (1 + relays) + [jnp.zeros_like(step[:, :1])] * relays, axis=1)
    return jnp.maximum(squared_length(model.offsets[None] + steps), floor)


def _fading(model: Model, factor: Any, keys: Array, addresses: np.ndarray, subcarriers: int) -> Array:
    """|H|² of unit mean, `[count, links, N]`."""
    responses = model.tap_responses
    columns = np.arange(subcarriers if responses is None else responses.shape[1])
    first, second = uniform_pairs(keys, addresses, columns, model.offsets.dtype)
    if responses is None and factor is None:
        return -jnp.log(first)
    real, imaginary = complex_normal(first, second)
    if responses is not None:
        # A GPU's default precision for products would round the gains to three digits.
        times = functools.partial(jnp.matmul, precision="highest")
        cos, sin = responses
        real, imaginary = times(real, cos) - times(imaginary, sin), times(real, sin) + times(imaginary, cos)
    if factor is None:
        return real**2 + imaginary**2
    direct = jnp.where(factor > 0, jnp.sqrt(jnp.where(factor > 0, factor, 1)), 0)
    return ((direct + real) ** 2 + imaginary**2) / (factor + 1)
