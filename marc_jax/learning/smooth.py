"""The DF rates with their kinks rounded off.

With m = 1 / (2 smoothing), min(x, y) becomes (x^-m + y^-m)^(-1/m) and max(x, y) becomes (x^m + y^m)^(1/m).
Either is within a factor 2^(1/m) of what it replaces, which is at most `smoothing` bit/s/Hz. Unlike
log-sum-exp they scale with their arguments, so no power gives no rate, and low SNRs are not swamped.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols import Protocol, get_protocol
from marc_jax.model.protocols.df import AdaptiveDecodeForward
from marc_jax.model.rates import BITS_PER_NAT, by_protocol, checked_snrs
from marc_jax.model.validation import is_traced, real_array


def smooth_rate(
    protocol: str, snr_sd: Any, snr_sr: Any, snr_rd: Any, smoothing: Any, *, protocol_index: Any = None
) -> Array:
    """`rate` without DF's kinks, and within `smoothing` bit/s/Hz of it; for "ndf", never above it.

    `smoothing` is one number, at least 0 and below 0.5. It may be traced, so that annealing it does not
    compile again. Protocols without a kink keep their exact rate. A mixture needs `protocol_index`.
    """
    rule = get_protocol(protocol)
    smoothing = checked_smoothing(rule, smoothing)
    index, snrs = checked_snrs(rule, snr_sd, snr_sr, snr_rd, protocol_index)

    def nats(member: Protocol, A: Array, B: Array, C: Array) -> Array:
        if smoothing is None or not member.has_kink:
            return member.nats(A, B, C)
        return jnp.log1p(_snr(member, A, B, C, _order(smoothing, A)))

    return BITS_PER_NAT * by_protocol(rule, index, nats, *snrs)


def checked_smoothing(protocol: Protocol, smoothing: Any) -> Any:
    """`smoothing`, or None where it changes nothing."""
    value = real_array("smoothing", smoothing)
    if value.shape:
        raise ValueError(f"smoothing has shape {value.shape}; expected one number")
    if not is_traced(value):
        # From 0.5 on, the second derivative no longer vanishes at zero SNR, and beyond it is infinite.
        if not 0 <= value.item() < 0.5:
            raise ValueError(f"smoothing must be at least 0 and below 0.5 bit/s/Hz, got {value.item():g}")
        if value.item() == 0:
            return None
    return value if protocol.has_kink else None


def smooth_nats_at(
    protocol: Protocol, a: Array, b: Array, c: Array, p: Array, q: Array, smoothing: Array | None
) -> Array:
    """The smooth counterpart of `Protocol.nats_at`, for a protocol that is no mixture."""
    if smoothing is None or not protocol.has_kink:
        return protocol.nats_at(a, b, c, p, q)
    order = _order(smoothing, p)
    # At p = 0 both of the source's SNRs are 0, and only the gains tell how fast the rate starts.
    first_gain = jnp.where(
        c * q > 0, _decoding(protocol, a, b, order), _snr(protocol, a, b, jnp.zeros_like(a), order)
    )
    return jnp.log1p(jnp.where(p == 0, first_gain * p, _snr(protocol, a * p, b * p, c * q, order)))


def _order(smoothing: Any, like: Array) -> Array:
    return 0.5 / jnp.maximum(jnp.asarray(smoothing, like.dtype), jnp.finfo(like.dtype).eps)


def _decoding(protocol: Protocol, direct: Array, to_relay: Array, order: Array) -> Array:
    if not isinstance(protocol, AdaptiveDecodeForward):
        return to_relay
    _, larger, factor = _compare(direct, to_relay, order)
    return jnp.where(larger == 0, direct + to_relay, larger * factor)


def _snr(protocol: Protocol, A: Array, B: Array, C: Array, order: Array) -> Array:
    smaller, larger, factor = _compare(A + C, _decoding(protocol, A, B, order), order)
    # From the origin only aDF's direct link gains by itself, and it moves along the tie.
    first_step = A * 2 ** (-1 / order) if isinstance(protocol, AdaptiveDecodeForward) else 0
    return jnp.where(larger == 0, first_step, smaller / factor)


def _compare(x: Array, y: Array, order: Array) -> tuple[Array, Array, Array]:
    """The smaller, the larger, and (1 + (smaller / larger)^order)^(1 / order)."""
    smaller, larger = jnp.where(x < y, x, y), jnp.where(x < y, y, x)
    # The derivative of a quotient squares the divisor, which underflows for the powers a softmax can give.
    scale = 1 / jax.lax.stop_gradient(jnp.where(larger == 0, 1, larger))
    ratio = smaller * scale / jnp.where(larger == 0, 1, larger * scale)
    term = jnp.where(ratio == 0, 0, jnp.where(ratio == 0, 1, ratio) ** order)
    return smaller, larger, jnp.exp(jnp.log1p(term) / order)
