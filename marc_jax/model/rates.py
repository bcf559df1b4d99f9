"""Rates in bit/s/Hz, in pure JAX: they work under `jit`, `vmap` and every kind of differentiation."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from marc_jax.model.named_axes import align_elementwise
from marc_jax.model.problem import Problem, aligned_with, checked_problem
from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.protocols.mixture import under_index
from marc_jax.model.resource_blocks import splits_block
from marc_jax.model.validation import (
    broadcast,
    check_non_negative,
    check_whole_blocks,
    checked_indices,
    checked_owner,
    named_reals,
    real_array,
)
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


def rate(protocol: str, snr_sd: Any, snr_sr: Any, snr_rd: Any, *, protocol_index: Any = None) -> Array:
    """½ log2(1 + effective SNR) of one subcarrier, elementwise over linear SNRs that broadcast.

    A mixture needs `protocol_index`, which broadcasts with them and counts in the order written.

    At zeros the derivatives are the one-sided ones. On DF's kink, `snr_sd + snr_rd == snr_sr`, they are
    the mean of the two sides.

    >>> float(rate("ndf", 1.0, 3.0, 5.0))
    1.0
    >>> rate("direct+two-slot", 6.0, 0.0, 0.0, protocol_index=1).round(3).item()
    2.0
    """
    rule = get_protocol(protocol)
    index, snrs = checked_snrs(rule, snr_sd, snr_sr, snr_rd, protocol_index)
    return BITS_PER_NAT * by_protocol(rule, index, lambda member, *snrs: member.nats(*snrs), *snrs)


def checked_snrs(
    protocol: Protocol, snr_sd: Any, snr_sr: Any, snr_rd: Any, protocol_index: Any
) -> tuple[Array | None, list[Array]]:
    """Any `protocol_index`, and the three SNRs in one floating dtype, as JAX arrays of one shape."""
    check_backend()
    _require_protocol_index(protocol, protocol_index)
    snrs = {"snr_sd": snr_sd, "snr_sr": snr_sr, "snr_rd": snr_rd}
    given = snrs if protocol_index is None else snrs | {"protocol_index": protocol_index}
    arrays = align_elementwise({name: named_reals(name, value) for name, value in given.items()})
    arrays = {name: real_array(name, array) for name, array in arrays.items()}
    for name in snrs:
        check_non_negative(name, arrays[name])
    try:
        shape = np.broadcast_shapes(*(array.shape for array in arrays.values()))
    except ValueError:
        shapes = ", ".join(f"{name} {array.shape}" for name, array in arrays.items())
        raise ValueError(f"the shapes do not broadcast: {shapes}") from None
    typed = (value if isinstance(value, int | float) else arrays[name] for name, value in snrs.items())
    dtype, index = widest_float(*typed), arrays.get("protocol_index")
    if index is not None:
        index = jnp.broadcast_to(_checked_protocol_index(protocol, index), shape)
    return index, [jnp.broadcast_to(jnp.asarray(arrays[name], dtype), shape) for name in snrs]


def user_rates(
    problem: Problem,
    protocol: str,
    owner: Any,
    source_power: Any,
    relay_power: Any,
    *,
    relay: Any = None,
    protocol_index: Any = None,
) -> Float[Array, "*batch K"]:
    """Each source's rate under any allocation. `owner` and the powers are `[..., N]`.

    `relay` is needed with several relays, and `protocol_index` under a mixture. They are as in `Solution`,
    or broadcast to that. Each resource block must have one owner.

    The budgets are not checked, so that penalties and finite differences can step outside them.
    """
    check_backend()
    problem, rule = checked_problem(problem), get_protocol(protocol)
    shape = (*problem.batch_shape, problem.subcarriers)
    given = {"owner": owner, "source_power": source_power, "relay_power": relay_power}
    owner, source_power, relay_power = aligned_with(problem, given, ("BN", "BN", "BN"))
    owner = checked_owner(owner, problem.sources, shape)
    check_whole_blocks(owner, problem.block_size)
    return _rates_in_widest_dtype(
        problem,
        rule,
        owner,
        checked_power("source_power", source_power, shape, "[..., N]"),
        checked_power("relay_power", relay_power, shape, "[..., N]"),
        checked_routing(problem, rule, relay, protocol_index),
    )


@functools.partial(jax.jit, static_argnames="protocol")
def _rates_in_widest_dtype(
    problem: Problem, protocol: Protocol, owner: Array, p: Array, q: Array, routing: Routing
) -> Array:
    dtype = widest_float(problem.gain_sd, p, q)
    problem, p, q = jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), (problem, p, q))
    rates = allocation_rates(problem, protocol, owner, p, q, routing=routing)
    if problem.block_size == 1:
        return rates
    return jnp.where(splits_block(owner, problem.block_size).any(-1, keepdims=True), jnp.nan, rates)


def sum_rate(
    problem: Problem,
    protocol: str,
    owner: Any,
    source_power: Any,
    relay_power: Any,
    *,
    relay: Any = None,
    protocol_index: Any = None,
) -> Float[Array, "*batch"]:
    """The sum of `user_rates`, without weights."""
    return user_rates(
        problem, protocol, owner, source_power, relay_power, relay=relay, protocol_index=protocol_index
    ).sum(-1)


def checked_routing(problem: Problem, protocol: Protocol, relay: Any, protocol_index: Any) -> Routing:
    """A caller's `relay` and `protocol_index` as int32 `[..., N]`, required where there is a choice."""
    relay = checked_relay(problem, relay)
    _require_protocol_index(protocol, protocol_index)
    if protocol_index is None:
        return Routing(relay)
    check = functools.partial(_checked_protocol_index, protocol)
    return Routing(relay, _for_each_subcarrier(problem, "protocol_index", protocol_index, check))


def checked_relay(problem: Problem, relay: Any) -> Any:
    """None only if none is given and the problem has no relay axis."""
    if relay is None and problem.relays > 1:
        raise ValueError(
            f"the problem has {problem.relays} relays, so relay= must say which serves each subcarrier, "
            "as Solution.relay does"
        )
    if relay is None and not problem.has_relay_axis:
        return None
    check = functools.partial(checked_indices, "relay", count=problem.relays, noun="a relay")
    return _for_each_subcarrier(problem, "relay", 0 if relay is None else relay, check)


def _require_protocol_index(protocol: Protocol, protocol_index: Any) -> None:
    if protocol_index is None and len(protocol.written) > 1:
        raise ValueError(
            f"{protocol.name!r} is a mixture, so protocol_index= must say which protocol each subcarrier "
            "takes, as Solution.protocol_index does"
        )


def _checked_protocol_index(protocol: Protocol, index: Any) -> Any:
    return checked_indices("protocol_index", index, len(protocol.written), f"a place in {protocol.name!r}")


def _for_each_subcarrier(problem: Problem, name: str, value: Any, check: Callable[[Any], Any]) -> Any:
    (value,) = aligned_with(problem, {name: value}, ("BN",))
    shape = (*problem.batch_shape, problem.subcarriers)
    return broadcast(name, check(named_reals(name, value).array), shape, "[..., N]")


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


def routed_gains(problem: Problem, routing: Routing) -> tuple[Array, Array]:
    """`relayed_gains` of a problem, which may be given a `relay` although it has no relay axis."""
    return relayed_gains(problem.gain_sr, problem.gain_rd, routing.relay if problem.has_relay_axis else None)


def by_protocol(
    protocol: Protocol, index: Array | None, formula: Callable[..., Array], *inputs: Array
) -> Array:
    """`formula(member, *inputs)` of the protocol that `index` names in each place."""
    if index is None:
        return formula(protocol.written[0], *inputs)

    def on_own_places(member: Protocol) -> Array:
        # Elsewhere it sees ones: an overflow in a protocol that is not taken would spoil the gradient.
        places = (index == place for place, other in enumerate(protocol.written) if other is member)
        is_taken = functools.reduce(jnp.logical_or, places)
        return formula(member, *(jnp.where(is_taken, x, 1) for x in inputs))

    return under_index(protocol, index, on_own_places)


def in_range(indices: Array, count: int) -> Array:
    """`[..., 1]`. A traced index cannot be refused, so one out of range spoils the result and shows."""
    return ((indices >= 0) & (indices < count)).all(-1, keepdims=True)


def is_routed(problem: Problem, protocol: Protocol, routing: Routing) -> Array | bool:
    """`in_range` of both parts of `routing`."""
    counts = problem.relays, len(protocol.written)
    flags = [in_range(part, count) for part, count in zip(routing, counts, strict=True) if part is not None]
    return functools.reduce(jnp.logical_and, flags) if flags else True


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
    b, c = routed_gains(problem, routing)
    links = owned(problem.gain_sd, owner), owned(b, owner), c, p, q
    carried = by_protocol(protocol, routing.protocol_index, lambda member, *x: member.nats_at(*x), *links)
    known = in_range(owner, problem.sources) & is_routed(problem, protocol, routing)
    nats = row_sum(jnp.where(ownership(owner, problem.sources), carried[..., None, :], 0))
    return jnp.where(known, BITS_PER_NAT / (problem.subcarriers if count is None else count) * nats, jnp.nan)
