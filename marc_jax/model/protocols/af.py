"""Amplify and forward."""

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
from marc_jax.numerics.primitives import log1p_surplus, stored


class AmplifyForward(Protocol):
    """SNR = A + BC / (B + C + 1)."""

    name = "af"

    def snr(self, A: Any, B: Any, C: Any) -> Any:
        return A + B * (C / (B + C + 1))

    def source_response(self, a: Array, b: Array, C: Array) -> Response:
        # 1 + SNR = (1 + (a + b)x + a·middle·x²) / (1 + middle·x), and the numerator has real roots.
        total = jnp.maximum(a + b, 1)
        middle = b / (1 + C)
        share = middle / total
        excess = larger_root(1, 2 * share - 1, share * share * C)
        return three_pole_response(a * (share / (share + excess)), middle, excess * total)

    def relay_response(self, A: Array, B: Array, c: Array) -> Response:
        # In ρ = C/(B + 1) the condition is (1 + ρ)(1 + A + (1 + A + B)ρ) = cB/(B + 1).
        direct = (1 + A) / (1 + A + B)
        pull = c * (B / (B + 1)) / (1 + A + B)
        root = jnp.sqrt((1 - direct) ** 2 + 4 * pull)
        active = pull > direct
        scale = (B + 1) / c
        y = 2 * (pull - direct) / (1 + direct + root) * scale
        return Response(jnp.where(active, y, 0), jnp.where(active, pull / root * scale, 0))

    def modes(self, a: Array, b: Array, c: Array, care: Care | None = None) -> tuple[Mode, ...]:
        """The relay-on peak is the largest root of a quartic P in ρ = C/(B + 1); see docs/optimum.md.

        P is concave wherever a root can lie, so Newton steps from the right never pass the root, and the
        root is within six Newton steps' length of any iterate.
        """
        off = silent_relay(a)
        inverse_total, inverse_c = 1 / (a + b), 1 / c
        alpha, beta, reach = a * inverse_total, b * inverse_total, c * inverse_total
        inverse_reach, tax = (a + b) * inverse_c, b * inverse_c

        def terms(rho: Array) -> tuple[Array, Array, Array]:
            gain, price = alpha + rho, 1 + tax * rho
            return gain, price, gain - price * (1 + rho) * inverse_total

        def newton(rho: Array) -> tuple[Array, Array, Array]:
            """P, its slope, and whether they prove that no root exists."""
            gain, price, surplus = terms(rho)
            rise = 1 - inverse_reach * (alpha + rho * (alpha + gain))
            price_slope = price + tax * (1 + rho)
            cost = gain * inverse_c
            quartic = beta * surplus * rise - cost * gain * price * (1 + rho)
            slope = beta * ((1 - price_slope * inverse_total) * rise - 2 * surplus * inverse_reach * gain)
            slope -= cost * (gain * price_slope + 2 * price * (1 + rho))
            return quartic, slope, (rho <= 0) | (surplus <= 0) | (slope >= 0)

        # Two limits on the root: the peak of gain/price, then the root with B at its largest.
        rho = (reach - alpha) / (alpha + jnp.sqrt(reach - alpha * beta))
        gain, _, surplus = terms(rho)
        absent = (c <= a) | (c <= 1) | (a + b <= 1) | (b == 0) | (surplus <= 0)
        inverse_input = 1 / (b * surplus + gain)
        signal_share, noise_share = b * surplus * inverse_input, gain * inverse_input
        rho = larger_root(1, 2 * alpha + beta * noise_share, reach * signal_share - alpha)

        def step(rho: Array) -> Array:
            quartic, slope, absent = newton(rho)
            return jnp.where(absent, 0, rho - quartic / slope)

        # From here ρ ≤ 0 stands for no root. A NaN stays one, and makes the search discard the bound.
        rho = refine(step, jnp.where(absent, 0, rho), care)

        quartic, slope, absent = newton(rho)
        distance = jnp.clip(6 * quartic / slope, 0, rho)
        least_gain, least_price, _ = terms(rho - distance)
        mean_slope = -quartic / (2 * least_price * (1 + rho - distance) * least_gain**2)
        slack = distance * jnp.where(mean_slope < inverse_c, jnp.abs(mean_slope), inverse_c)
        slack = stored(jnp.where(absent, -1, slack))

        gain, price, surplus = terms(rho)
        x = surplus / (price * gain)
        snr = surplus / (price * (1 + rho) * inverse_total)
        B = b * x
        inverse_sum = 1 / ((B + 1) * (1 + rho))
        b_share, c_share, inverse_signal = b * inverse_sum, c * inverse_sum, 1 / (1 + snr)
        curvature = price_curvature(
            -1 - 2 * b_share * jnp.maximum(1 - a * inverse_signal, 0),
            b_share * inverse_signal * c_share * (1 + 2 * B * ((B + 1) * inverse_sum * rho)) - 1,
            -1 - 2 * c_share,
        )
        value = log1p_surplus(snr) - rho * inverse_c
        on = Mode(value, slack, x, rho * inverse_c * (B + 1), *curvature)
        return off, either(slack < 0, off, on)
