"""Pieces of algebra that several protocols share, in forms that neither cancel nor overflow in float32."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols.base import Care, Mode, Response
from marc_jax.numerics.primitives import cube_root_above, log1p_surplus, stored

#: Up to this gain / price the protocols' formulas stay finite. The searches keep their prices within it.
LARGEST_GAIN = {"float32": 1e18, "float64": 1e40}
#: Where a peak is about to vanish, a step only halves the error. This many more cut the slack 4096-fold.
_CAREFUL_STEPS = 4


def refine(step: Callable[[Array], Array], start: Array, care: Care | None = None) -> Array:
    """A fixed number of Newton steps. Each doubles the digits, so float64 needs two more than float32."""
    count = 4 if start.dtype == jnp.float32 else 6
    x = start
    # Written out, since a loop's own kernels cost as much as a step on short rows.
    for _ in range(count):
        x = stored(step(x))
    if care is None:
        return x
    extra = _CAREFUL_STEPS * care.anywhere.astype(jnp.int32)
    return jax.lax.fori_loop(jnp.int32(0), extra, lambda _, x: jnp.where(care.here, step(x), x), x)


def fill(gain: Array) -> Response:
    """Classic water-filling: the x that maximises ln(1 + gain x) - x."""
    snr = jnp.maximum(gain - 1, 0)
    return Response(snr / (1 + snr), (snr > 0).astype(gain.dtype))


def silent_relay(gain: Array) -> Mode:
    """The mode in which the source water-fills over `gain` alone."""
    x, active = fill(gain)
    zero = jnp.zeros_like(x)
    return Mode(log1p_surplus(jnp.maximum(gain - 1, 0)), zero, x, zero, active, zero, zero)


def either(use_first: Array, first: Mode, second: Mode) -> Mode:
    return jax.tree.map(lambda one, other: jnp.where(use_first, one, other), first, second)


def larger_root(square: Array | float, linear: Array, constant: Array) -> Array:
    """The larger root of square x² + linear x = constant, or its real part."""
    root = jnp.sqrt(jnp.maximum(linear * linear + 4 * square * constant, 0))
    positive = linear > 0
    return jnp.where(positive, 2 * constant, root - linear) / jnp.where(positive, linear + root, 2 * square)


def price_curvature(fxx: Array, fxy: Array, fyy: Array) -> tuple[Array, Array, Array]:
    """A peak value's Hessian in the prices: minus the inverse of the rate's Hessian in the powers."""
    # The determinant vanishes where the peak does; there only the length of a Newton step is at stake.
    steepest = jnp.sqrt(0.999 * fxx * fyy)
    fxy = jnp.clip(fxy, -steepest, steepest)
    tilt = fxy / fyy
    hxx = 1 / (fxy * tilt - fxx)
    return hxx, -tilt * hxx, tilt * tilt * hxx - 1 / fyy


def three_pole_response(small: Array, middle: Array, excess: Array) -> Response:
    """The x that maximises ln((1 + small x)(1 + large x) / (1 + middle x)) - x, large = middle + excess.

    AF and CF both take this form, with small ≤ middle. The stationary point solves the paper's cubic,

        (1 - small + small x)(1 + large x) = excess (1 + small x) / (1 + middle x).

    Its root formulas cancel badly. Freezing either of two factors, or keeping only the cubic term, gives a
    point above the root. From the lowest, Newton steps on the reciprocal of the marginal rate, nearly linear,
    finish.
    """
    active = small + excess > 1
    large = middle + excess
    inverse_large = 1 / jnp.maximum(large, 1e-3)
    inverse_size = 1 / (1 + small)
    least = fill(small).power
    pull = excess * ((1 + small * least) / (1 + middle * least))
    x = larger_root(
        small * inverse_size,
        (1 - small + small * inverse_large) * inverse_size,
        (pull + small - 1) * inverse_large * inverse_size,
    )
    inverse_size = 1 / (1 + middle)
    other = larger_root(
        middle * inverse_size,
        (1 + middle * inverse_large) * inverse_size,
        (excess / jnp.maximum(1 - small, 1e-9) - 1) * inverse_large * inverse_size,
    )
    x = jnp.minimum(
        x, least + cube_root_above(excess * inverse_large * (1 + small) / (small * middle + 1e-30))
    )
    x = jnp.where(active, jnp.clip(jnp.where(small < 1, jnp.minimum(x, other), x), 0, 1), 0)

    def marginal_and_slope(x: Array) -> tuple[Array, Array]:
        own = small / (1 + small * x)
        over_large, over_middle = 1 / (1 + large * x), 1 / (1 + middle * x)
        relayed = excess * over_large * over_middle
        return own + relayed, 1 / (own * own + relayed * (large * over_large + middle * over_middle))

    def step(x: Array) -> Array:
        marginal, slope = marginal_and_slope(x)
        return jnp.maximum(x + (marginal - 1) * marginal * slope, 0.1 * x)

    x = refine(step, x)
    return Response(jnp.where(active, x, 0), jnp.where(active, marginal_and_slope(x)[1], 0))
