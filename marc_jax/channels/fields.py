"""What each field of a `Scenario` may hold, and which fields go together."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.channels import profiles
from marc_jax.model.validation import first_entry, is_traced, real_array

_SIGNED = (
    "relay_position",
    "snr_db",
    "source_positions",
    "relay_xy",
    "destination_xy",
    "tap_powers_db",
)


def checked_value(name: str, value: Any, sources: int) -> Any:
    """`value` as a float or tuples of floats, which compare and hash, unless it is being traced."""
    array = real_array(name, value)
    per_source = ([(), (sources,)], f"a number, or one for each of the {sources} sources")
    per_link = ([(), (3,)], "a number, or three: source-destination, source-relay, relay-destination")
    point = ([(2,)], "[x, y]")
    taps = (
        [(min(max(array.size, 1), profiles.MAX_TAPS),)],
        f"a list of 1 to {profiles.MAX_TAPS} numbers",
    )
    layouts: dict[str, tuple[Any, str]] = {
        "source_positions": ([(sources, 2)], f"one [x, y] a source, and `sources` is {sources}"),
        "relay_xy": point,
        "destination_xy": point,
        "weights": per_source,
        "source_budget": per_source,
        "rician_factor": per_link,
        "shadowing_db": per_link,
        "tap_delays": taps,
        "tap_powers_db": taps,
    }
    shapes, expected = layouts.get(name, ([()], "one number"))
    if array.shape not in shapes:
        raise ValueError(f"{name} has shape {array.shape}; expected {expected}")
    if is_traced(array):
        return array
    array = np.asarray(array, np.float64)
    if not np.isfinite(array).all():
        wrong = ~np.isfinite(array)
        raise ValueError(f"{first_entry(name, wrong)} is {array[wrong][0]}; it must be finite")
    if name not in _SIGNED and (array < 0).any():
        raise ValueError(f"{first_entry(name, array < 0)} is negative ({array[array < 0][0]:g})")
    return _nested_tuples(array.tolist())


def check_profile(fields: Mapping[str, Any]) -> None:
    profile, delays, powers_db = fields["delay_profile"], fields["tap_delays"], fields["tap_powers_db"]
    if delays is None:
        if profile == "custom" or powers_db is not None:
            raise ValueError("a custom delay profile needs tap_delays")
        if profile is None and fields["delay_spread"] is not None:
            raise ValueError('delay_spread needs a delay_profile, such as "tdl-a", or tap_delays')
    elif powers_db is not None and len(powers_db) != len(delays):
        raise ValueError(f"tap_powers_db has {len(powers_db)} entries, and tap_delays {len(delays)}")


def _nested_tuples(value: Any) -> Any:
    return tuple(map(_nested_tuples, value)) if isinstance(value, list) else value
