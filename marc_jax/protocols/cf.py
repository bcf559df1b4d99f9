"""Compress and forward."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from marc_jax.protocols.base import Mode, Protocol, Response
from marc_jax.protocols.formulas import (
    either,
    larger_root,
    newton_steps,
    price_curvature,
    silent_relay,
    three_pole_response,
)


class CompressForward(Protocol):
    """SNR = A + BC(A + 1) / (C(A + 1) + A + B + 1)."""

    name = "cf"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A + B * (C / (C + 1 + B / (A + 1)))

    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        # 1 + SNR = (1 + ax)(1 + (a + b)x) / (1 + (a + b/(1 + C))x).
        lost = b / (1 + C)
        return three_pole_response(a, a + lost, lost * C)

    def relay_response(self, A: Array, B: Array, c: Array) -> Response:
        # With t = B/(1 + A) the condition is C(C + 2 + t) = t(c - 1) - 1.
        inverse_half = 1 / (1 + A + B / 2)
        pull = (B * inverse_half) * (c - 1) - (1 + A) * inverse_half
        root = jnp.sqrt(1 + pull * ((1 + A) * inverse_half))
        active = pull > 0
        return Response(
            jnp.where(active, pull / ((1 + root) * c), 0), jnp.where(active, B * inverse_half / (2 * root), 0)
        )

    def modes(self, a: Array, b: Array, c: Array) -> tuple[Mode, ...]:
        """The relay-on peak is the largest root of a concave function Ψ(x); see docs/optimum.md.

        Newton steps from the right never pass the root, which is within two steps' length of any iterate.
        """
        off = silent_relay(a)
        sigma = 1 / (a + b)
        top, k, inverse_size = (a + b - 1) * sigma, jnp.sqrt(b / c), 1 / (1 + a)
        x = larger_root(a * inverse_size, (1 + k - a * top) * inverse_size, (top - k * sigma) * inverse_size)
        absent = (c <= 1) | (a + b <= 1) | (b == 0)

        step = jnp.zeros_like(x)
        for _ in range(newton_steps(x, 4)):
            x = x - step
            ratio = sigma / x
            norm = jnp.sqrt(sigma * (ratio + 1) + (sigma + x) ** 2)
            psi = (1 + a * x) * (top - x) - k * norm
            slope = a * (top - 2 * x) - 1 - k * (sigma + x - ratio * ratio / 2) / norm
            absent |= (x <= 0) | (slope >= 0)
            step = psi / slope

        A, B = a * x, b * x
        y = self.relay_response(A, B, c).power
        C = c * y
        inverse_direct = 1 / (1 + A)
        inverse_sum = 1 / (1 + C + B * inverse_direct)
        own, heard = a * inverse_direct, b * inverse_direct * inverse_sum
        poles = 1 / (sigma + x) + own * (1 + C) * inverse_sum + heard
        curvature = price_curvature(
            -own * own - jnp.maximum(1 - own, 0) * poles,
            heard * inverse_direct * c * inverse_sum,
            -c / (1 + C) - c * inverse_sum,
        )
        value = jnp.log1p(A + B * (C * inverse_sum)) - x - y
        slack = jnp.clip(2 * step, 0, x) * jnp.clip(-psi * (a + b), 0, 1)
        return off, either(absent | (y <= 0), off, Mode(value, slack, x, y, *curvature))
