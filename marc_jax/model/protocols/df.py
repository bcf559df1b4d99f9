"""Decode and forward, non-adaptive and adaptive."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from marc_jax.model.protocols.base import Care, Mode, Protocol, Response
from marc_jax.model.protocols.formulas import fill, silent_relay
from marc_jax.numerics.primitives import stored


class DecodeForward(Protocol):
    """SNR = min(A + C, B): the relay must decode, so it can also hold the source back."""

    name = "ndf"
    has_kink = True
    is_concave = True

    def decoding(self, direct: Any, to_relay: Any) -> Any:
        """The gain or SNR that caps the rate."""
        return to_relay

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        if not any(isinstance(x, Array) for x in (A, B, C)):
            return np.minimum(A + C, self.decoding(A, B))
        # Splitting off B ≤ A keeps the tie in `minimum` from leaking a derivative to an idle relay.
        return jnp.where(B > A, jnp.minimum(A + C, B), self.snr_relay_weaker(A, B, C))

    def snr_relay_weaker(self, A: Array, B: Array, C: Array) -> Array:
        """The SNR where B ≤ A, written so that its derivatives at zeros are the one-sided ones."""
        return jnp.where(C > 0, B, jnp.where(A > 0, jnp.minimum(A, B), 0))

    def snr_at(self, a: Array, b: Array, c: Array, p: Array, q: Array) -> Array:
        # At p = 0 both SNRs are 0, and only the gains tell which of them will bind.
        cap = self.decoding(a, b)
        first_gain = jnp.where(c * q > 0, cap, jnp.minimum(a, cap))
        return jnp.where(p == 0, first_gain * p, super().snr_at(a, b, c, p, q))

    def priced_snr(self, a: Array, b: Array, c: Array, p: Array, q: Array, relay_cost: Array) -> Array:
        share = jnp.minimum(relay_cost, 1)
        on_kink = share * (a * p + c * q) + (1 - share) * b * p
        return jnp.where(b > a, on_kink, self.decoding(a, b) * p)

    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        b = self.decoding(a, b)
        decoded, combined = fill(b), fill(a / (1 + C))
        kink = jnp.where(b > a, C / (b - a), jnp.inf)
        x = jnp.minimum(decoded.power, jnp.maximum(kink, combined.power))
        slope = jnp.where(decoded.power <= kink, decoded.slope, jnp.where(x > kink, combined.slope, 0))
        return Response(x, slope)

    def relay_response(self, A: Array, B: Array, c: Array) -> Response:
        y, slope = fill(c / (1 + A))
        limit = self.relay_limit(A, B, c)
        return Response(jnp.minimum(y, limit), jnp.where(y < limit, slope, 0))

    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        b = self.decoding(a, b)
        off = silent_relay(jnp.minimum(a, b))
        # On the kink the relay spends (b - a)/c for each unit of the source's: water-filling on their sum.
        source_share = stored(jnp.where(b > a, c / (c + (b - a)), 1))
        relay_share = stored(jnp.where(b > a, (b - a) / (c + (b - a)), 0))
        both = silent_relay(b * source_share)
        on = both._replace(
            x=both.x * source_share,
            y=both.x * relay_share,
            hxx=both.hxx * source_share**2,
            hxy=both.hxx * source_share * relay_share,
            hyy=both.hxx * relay_share**2,
        )
        return off, on

    def source_limit(self, a: Array, b: Array, C: Array) -> Array:
        b = self.decoding(a, b)
        return jnp.where(b > 0, jnp.where(a > 0, jnp.inf, C / b), 0)

    def relay_limit(self, A: Array, B: Array, c: Array) -> Array:
        return jnp.where(c > 0, jnp.maximum(B - A, 0) / c, 0)


class AdaptiveDecodeForward(DecodeForward):
    """SNR = max(min(A + C, B), A): the source goes direct where the relay hears it worse."""

    name = "adf"

    def decoding(self, direct: Any, to_relay: Any) -> Any:
        return (jnp if isinstance(direct + to_relay, Array) else np).maximum(direct, to_relay)

    def snr_relay_weaker(self, A: Array, B: Array, C: Array) -> Array:
        return jnp.where((A == 0) & (C > 0), A + B, A)
