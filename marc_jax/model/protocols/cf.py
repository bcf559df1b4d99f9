"""Compress and forward."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols.base import Care, Mode, Protocol, Response
from marc_jax.model.protocols.formulas import (
    either,
    larger_root,
    price_curvature,
    refine,
    silent_relay,
    three_pole_response,
)
from marc_jax.numerics.primitives import cube_root_above, log1p_surplus, stored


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

    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        """The relay-on peak is the largest root of Ψ, which is concave in t = B/(1 + A); see docs/optimum.md.

        Newton steps in t from the right never pass the root. They are carried out on τ, the source's power
        beyond the relay-off one, times max(a, 1): x and t themselves lose that difference at high SNR.
        """
        off = silent_relay(a)
        size, inverse_b, total = jnp.maximum(a, 1), 1 / b, a + b
        inverse_size, own_step, deficit = 1 / size, jnp.minimum(a, 1), jnp.maximum(1 - a, 0)

        def state(tau: Array) -> tuple[Array, Array, Array, Array]:
            """x, 1/(1 + A), t, and the relay's best C."""
            x = off.x + tau * inverse_size
            inverse_direct = 1 / (size + own_step * tau)
            t = b * x * inverse_direct
            inverse_half = 1 / (1 + t / 2)
            pull = (t * inverse_half) * (c - 1) - inverse_half
            return x, inverse_direct, t, stored(pull / (1 + jnp.sqrt(1 + pull * inverse_half)))

        def newton(tau: Array) -> tuple[Array, Array, Array]:
            """Ψ, its slope in τ, and whether they prove that no root exists."""
            x, inverse_direct, t, C = state(tau)
            shortfall, heard = deficit + own_step * tau, (1 + total * x) * inverse_b
            j, j_slope = heard * shortfall, total * inverse_size * inverse_b * shortfall + heard * own_step
            growth = (1 + C) / (2 * (1 + C) + t) * (1 + C) * (1 - j) - j * t
            slope = growth * inverse_direct * inverse_size / x - j_slope * (1 + C + t)
            return C * (1 - j) - j * (1 + t), slope, (tau <= 0) | (C <= 0) | (slope >= 0)

        # The source's best power rises with C, and C with that power. So from the power that a perfect relay
        # would call for, any upper limit on the source's answer to that C is right of the root.
        tau = jnp.where(a > 1, b, total - 1) / total
        C = state(tau)[3]
        absent = (c <= 1) | (total <= 1) | (b == 0) | (C <= 0)
        base, share = (1 + total * off.x) / total, b / total
        pull = share * (C / (1 + C + b * off.x * inverse_size))
        first = larger_root(
            own_step * inverse_size, deficit * inverse_size + base * own_step, pull - base * deficit
        )
        spread = (1 + C) * (1 + a) * inverse_b
        second = larger_root(1, base + spread, (C * (1 + a) / deficit - spread) * base)
        tau = jnp.minimum(tau, jnp.where(a < 1, jnp.minimum(first, second), first))
        tau = jnp.minimum(tau, size * cube_root_above(C * (1 + a) * inverse_size / (total * own_step)))

        def step(tau: Array) -> Array:
            psi, slope, absent = newton(tau)
            return jnp.where(absent, 0, tau - psi / (slope + own_step * state(tau)[1] * psi))

        # From here τ ≤ 0 stands for no root. A NaN stays one, and makes the search discard the bound.
        tau = refine(step, jnp.where(absent, 0, tau), care)

        psi, _, absent = newton(tau)
        x, inverse_direct, t, C = state(tau)
        x, y, inverse_sum = stored(x), C / c, 1 / (1 + C + t)
        own, heard = a * inverse_direct, b * inverse_direct * inverse_sum
        # Right of the root the value's slope in t only falls, so the slope here limits what is missed.
        slack = jnp.abs(psi * heard) * (tau * inverse_size) * inverse_size / (1 + t)
        slack = stored(jnp.where(absent, -1, slack))
        shortfall = (deficit + own_step * tau) * inverse_direct
        poles = total / (1 + total * x) + own * (1 + C) * inverse_sum + heard
        curvature = price_curvature(
            -own * own - shortfall * poles,
            heard * inverse_direct * c * inverse_sum,
            -c / (1 + C) - c * inverse_sum,
        )
        # ln(1 + SNR) - x - y, regrouped by the relay's optimality so that nothing cancels at low SNR.
        relayed = t * (C * inverse_sum)
        value = (
            log1p_surplus(a * x)
            - x * shortfall
            + log1p_surplus(relayed)
            + relayed / (1 + relayed) * C * inverse_sum
        )
        return off, either(slack < 0, off, Mode(value, slack, x, y, *curvature))
