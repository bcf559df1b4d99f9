"""Compress and forward."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from marc_jax.primitives import log1p, stored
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

        def newton(x: Array) -> tuple[Array, Array, Array]:
            """Ψ, its slope, and whether they prove that no root exists."""
            ratio = sigma / x
            norm = jnp.sqrt(sigma * (ratio + 1) + (sigma + x) ** 2)
            psi = (1 + a * x) * (top - x) - k * norm
            slope = a * (top - 2 * x) - 1 - k * (sigma + x - ratio * ratio / 2) / norm
            return psi, slope, (x <= 0) | (slope >= 0)

        # From here x ≤ 0 stands for no root. A NaN stays one, and makes the search discard the bound.
        x = stored(jnp.where((c <= 1) | (a + b <= 1) | (b == 0), 0, x))
        for _ in range(newton_steps(x, 3)):
            psi, slope, absent = newton(x)
            x = stored(jnp.where(absent, 0, x - psi / slope))

        A, B = a * x, b * x
        y = stored(self.relay_response(A, B, c).power)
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
        value = log1p(A + B * (C * inverse_sum)) - x - y
        psi, slope, absent = newton(x)
        slack = jnp.clip(2 * psi / slope, 0, x) * jnp.clip(-psi * (a + b), 0, 1)
        slack = stored(jnp.where(absent | (y <= 0), -1, slack))
        return off, either(slack < 0, off, Mode(value, slack, x, y, *curvature))
