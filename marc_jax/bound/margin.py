"""What the bounds allow for rounding."""

from jax import Array

from marc_jax.model.protocols.base import Mode

#: Rounding is covered by this share of a bound's terms: 32 eps in float32, far more than that in float64.
MARGIN = {"float32": 2.0**-18, "float64": 1e-10}
#: The share of the margin that covers a few roundings outside a sum, such as a change of units: 4 eps.
FEW_ROUNDINGS = 1 / 8
#: The most terms that a bound adds one after another, over subcarriers and over sources. Longer sums are
#: folded in half first, which keeps their error within the margin.
SUBCARRIER_RUN, SOURCE_RUN = 16, 4


def margin_of(value: Array) -> float:
    return MARGIN[value.dtype.name]


def at_most(mode: Mode) -> Array:
    """A number that the exact bid does not exceed, but for a rounding in proportion to itself.

    A bid's rounding error scales with its rate, which is value + x + y.
    """
    return mode.value + mode.slack + margin_of(mode.value) / 2 * (mode.x + mode.y)


def proves(objective: Array, bound: Array, tolerance: Array | float) -> Array:
    """Whether the gap is within `tolerance`, even once the change back to the user's units has rounded it."""
    return objective >= (1 - (tolerance - margin_of(bound) * FEW_ROUNDINGS)) * bound
