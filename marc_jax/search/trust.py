"""Whether trial prices are progress, how to retreat if not, and how far each price may move next.

A trial fails by running into a wall in D: a tie, or a source waking up. A price's radius is the relative
step that it is trusted with.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from marc_jax.model.protocols import Protocol
from marc_jax.search.softmax import Point

#: Long enough to cross decades in a few steps where D is flat.
MAX_RADIUS = 2.5
#: An accepted trial widens every radius by this, so that a wall left behind is soon forgotten.
_WIDENING = 3
#: For this many steps a trial may go uphill if it flattens the slope. That is quicker, but could cycle.
_BOLD_STEPS = 24
#: The slope counts as flattened if the far side of the valley is at most this share as steep as the near one.
_FLAT_SLOPE = 0.5
#: Differences of this many epsilons are rounding: no rise in D, and no step in a price.
_NOISE_EPS = 4
#: A retreat keeps between these shares of the failed move: some, to get on, and not all, to try a new point.
_LEAST_KEPT, _MOST_KEPT = 0.02, 0.9
#: Where the estimate of the wall breaks down, as after a NaN, the retreat bisects.
_BLIND_KEPT = 0.5
#: A price overshot if its part in the uphill slope is this share of the largest. The others stay free.
_OVERSHOOT_SHARE = 0.1


class Review(NamedTuple):
    """`kept` is the trial if it was `accepted`. If not, `retreat` is the relative move from `kept` to try."""

    accepted: Array
    kept: Point
    retreat: Array
    radius: Array


class _Line(NamedTuple):
    """The smoothed D along a relative `move`, with slopes and curvature for the move's whole length."""

    move: Array
    start_value: Array
    rise: Array
    start_slope: Array
    end_slope: Array
    end_slope_by_price: Array
    end_curvature: Array


def allowed_rise(protocol: Protocol, trial: Point, steps: Array) -> Array:
    """How far uphill a flattening trial may go. Late on, only by the jump where a relay-on peak appears."""
    return jnp.where(steps < _BOLD_STEPS, jnp.inf, trial.temperature * (not protocol.is_concave))


def review_trial(old: Point, trial: Point, radius: Array, most_rise: Array) -> Review:
    noise = _NOISE_EPS * float(jnp.finfo(radius.dtype).eps)
    line = _line_between(old, trial)
    is_lower = (line.rise <= noise * jnp.abs(line.start_value)) | (line.end_slope <= 0)
    is_flatter = (line.end_slope <= -line.start_slope * _FLAT_SLOPE) & (line.rise <= most_rise)
    accepted = (is_lower | is_flatter) & jnp.isfinite(trial.hessian.sum() + trial.smoothed)

    retreat = line.move * _share_before_wall(line)
    is_blameless = line.end_slope_by_price < _OVERSHOOT_SHARE * line.end_slope_by_price.max()
    radius = jnp.where(accepted, _WIDENING * radius, jnp.where(is_blameless, radius, jnp.abs(retreat)))
    kept = jax.tree.map(lambda new, earlier: jnp.where(accepted, new, earlier), trial, old)
    return Review(accepted, kept, retreat, jnp.clip(radius, noise, MAX_RADIUS))


def _line_between(old: Point, new: Point) -> _Line:
    # Smoothing is convex in the temperature, which limits the old point's value at the new one.
    start_value = old.value + (old.smoothed - old.value) * (new.temperature / old.temperature)
    # The same move relative to each end, as that end's derivatives need it.
    move, move_at_end = new.prices / old.prices - 1, 1 - old.prices / new.prices
    by_price = new.gradient * move_at_end
    return _Line(
        move=move,
        start_value=start_value,
        rise=new.smoothed - start_value,
        start_slope=jnp.minimum((old.gradient * move).sum(), 0),
        end_slope=by_price.sum(),
        end_slope_by_price=by_price,
        end_curvature=jnp.maximum(((new.hessian * move_at_end).sum(-1) * move_at_end).sum(), 0),
    )


def _share_before_wall(line: _Line) -> Array:
    """Back to where the parabola through the trial meets the old point's tangent, or sooner bottoms out."""
    turn = line.end_slope - line.start_slope
    height, curvature = (line.rise - line.start_slope) / turn, line.end_curvature / turn
    to_tangent = 2 * height / (1 + jnp.sqrt(jnp.maximum(1 - 2 * curvature * height, 0)))
    undone = jnp.minimum(to_tangent, line.end_slope / line.end_curvature)
    return jnp.where(undone > 0, jnp.clip(1 - undone, _LEAST_KEPT, _MOST_KEPT), _BLIND_KEPT)
