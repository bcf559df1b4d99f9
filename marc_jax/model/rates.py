"""Rates in bit/s/Hz, in pure JAX: they work under `jit`, `vmap` and every kind of differentiation."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marc_jax.model.named_axes import align_elementwise
from marc_jax.model.problem import Problem, aligned_with, checked_problem
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.protocols.mixture import under_index
from marc_jax.model.validation import broadcast, check_non_negative, checked_owner, named_reals, real_array
from marc_jax.numerics.backend import check_backend
from marc_jax.numerics.primitives import over_rows, row_sum
from marc_jax.numerics.promotion import widest_float

#: Turns ln(1 + SNR) into ½ log2(1 + SNR); the half pays for the half-duplex relay's two slots.
BITS_PER_NAT = 0.5 / math.log(2)
RATE_UNIT = "bit/s/Hz"


class Routing(NamedTuple):
    """Each subcarrier's relay and protocol, `[..., N]`. None where there is no relay axis, or no mixture."""

    relay: Any = None
    protocol_index: Any = None


def rate(protocol: str, snr_sd: Any, snr_sr: Any, snr_rd: Any) -> Array:
    """½ log2(1 + effective SNR) of one subcarrier, elementwise over linear SNRs that broadcast.

    At zeros the derivatives are the one-sided ones. On DF's kink, `snr_sd + snr_rd == snr_sr`, they are
    the mean of the two sides.

    >>> float(rate("ndf", 1.0, 3.0, 5.0))
    1.0
    """
    rule = get_protocol(protocol)
    snrs = checked_snrs(snr_sd, snr_sr, snr_rd)
    return BITS_PER_NAT * rule.nats(*snrs)


def checked_snrs(snr_sd: Any, snr_sr: Any, snr_rd: Any) -> list[Array]:
    """The three SNRs as JAX arrays of one floating dtype and shape."""
    check_backend()
    given = {"snr_sd": snr_sd, "snr_sr": snr_sr, "snr_rd": snr_rd}
    arrays = align_elementwise({name: named_reals(name, value) for name, value in given.items()})
    arrays = {name: real_array(name, array) for name, array in arrays.items()}
    for name, array in arrays.items():
        check_non_negative(name, array)
    try:
        np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None
    typed = (value if isinstance(value, int | float) else arrays[name] for name, value in given.items())
    dtype = widest_float(*typed)
    return list(jnp.broadcast_arrays(*(jnp.asarray(array, dtype) for array in arrays.values())))


def user_rates(
    problem: Problem, protocol: str, owner: Any, source_power: Any, relay_power: Any
) -> Float[Array, "*batch K"]:
    """Each source's rate under any allocation. `owner` and the powers are `[..., N]`.

    The budgets are not checked, so that penalties and finite differences can step outside them.
    """
    check_backend()
    problem = checked_problem(problem)
    shape = (*problem.batch_shape, problem.subcarriers)
    given = {"owner": owner, "source_power": source_power, "relay_power": relay_power}
    owner, source_power, relay_power = aligned_with(problem, given, ("BN", "BN", "BN"))
    return _rates_in_widest_dtype(
        problem,
        get_protocol(protocol),
        checked_owner(owner, problem.sources, shape),
        checked_power("source_power", source_power, shape, "[..., N]"),
        checked_power("relay_power", relay_power, shape, "[..., N]"),
    )


@functools.partial(jax.jit, static_argnames="protocol")
def _rates_in_widest_dtype(problem: Problem, protocol: Protocol, owner: Array, p: Array, q: Array) -> Array:
    dtype = widest_float(problem.gain_sd, p, q)
    problem, p, q = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (problem, p, q))
    return allocation_rates(problem, protocol, owner, p, q)


def sum_rate(
    problem: Problem, protocol: str, owner: Any, source_power: Any, relay_power: Any
) -> Float[Array, "*batch"]:
    """The sum of `user_rates`, without weights."""
    return user_rates(problem, protocol, owner, source_power, relay_power).sum(-1)


def checked_power(name: str, power: Any, shape: tuple[int, ...], expected: str) -> Any:
    array = real_array(name, power)
    check_non_negative(name, array)
    array = broadcast(name, array, shape, expected)
    return float(power) if isinstance(power, int | float) else array


def ownership(owner: Array, sources: int) -> Array:
    """`[..., K, N]`, true where the source has the subcarrier."""
    index = jnp.arange(sources, dtype=owner.dtype)[:, None]
    return owner[..., None, :] == jnp.expand_dims(index, range(owner.ndim - 1))


def owned(gain: Array, owner: Array) -> Array:
    """Each subcarrier's entry of `gain` `[..., K, N]` for its owner."""
    return over_rows(jnp.add, jnp.moveaxis(jnp.where(ownership(owner, gain.shape[-2]), gain, 0), -2, 0))


def relayed_gains(gain_sr: Array, gain_rd: Array, relay: Array | None) -> tuple[Array, Array]:
    """The two gains through each subcarrier's `relay`, without their relay axis."""
    if relay is None:
        return gain_sr, gain_rd
    return owned(jnp.swapaxes(gain_sr, -3, -2), relay[..., None, :]), owned(gain_rd, relay)


@functools.partial(jax.jit, static_argnames="protocol")
def allocation_rates(
    problem: Problem,
    protocol: Protocol,
    owner: Array,
    p: Array,
    q: Array,
    count: Any = None,
    routing: Routing = Routing(),  # noqa: B008
) -> Array:
    """`count` is N, if the subcarriers are padded."""
    b, c = relayed_gains(problem.gain_sr, problem.gain_rd, routing.relay)
    a, b = owned(problem.gain_sd, owner), owned(b, owner)
    carried = under_index(protocol, routing.protocol_index, lambda member: member.nats_at(a, b, c, p, q))
    # A traced owner cannot be refused, so one out of range spoils the result and shows.
    known = ((owner >= 0) & (owner < problem.sources)).all(-1, keepdims=True)
    if routing.relay is not None:
        known &= ((routing.relay >= 0) & (routing.relay < problem.relays)).all(-1, keepdims=True)
    nats = row_sum(jnp.where(ownership(owner, problem.sources), carried[..., None, :], 0))
    return jnp.where(known, BITS_PER_NAT / (problem.subcarriers if count is None else count) * nats, jnp.nan)
