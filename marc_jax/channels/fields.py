"""What each field of a `Scenario` may hold, and which fields go together."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from marc_jax.channels import profiles
from marc_jax.model.validation import MAX_RELAYS, check_count, first_entry, is_traced, real_array

_SIGNED = (
    "relay_position",
    "snr_db",
    "source_positions",
    "relay_xy",
    "destination_xy",
    "tap_powers_db",
    "noise_dbm_per_hz",
    "source_budget_dbm",
    "relay_budget_dbm",
    "total_budget_dbm",
)
_PER_RELAY = ("relay_position", "relay_xy", "relay_budget", "relay_budget_dbm")
_POSITIVE = ("subcarrier_spacing", "min_distance", "reference_distance_m", "cell_radius_m")

#: A field, the fields of which it needs one, and why. No default stands in for them: a wrong guess would
#: move every SNR by tens of dB unseen.
_NEEDS = (
    ("noise_figure_db", ["noise_dbm_per_hz"], "it is added to that density, such as -174"),
    ("source_budget_dbm", ["noise_dbm_per_hz"], "without it, the noise would be 1 W on each subcarrier"),
    ("relay_budget_dbm", ["noise_dbm_per_hz"], "without it, the noise would be 1 W on each subcarrier"),
    ("total_budget_dbm", ["noise_dbm_per_hz"], "without it, the noise would be 1 W on each subcarrier"),
    ("path_loss_db", ["noise_dbm_per_hz"], "without it, the noise would be 1 W on each subcarrier"),
    ("reference_distance_m", ["path_loss_db"], "it is the distance at which that loss holds"),
    ("path_loss_db", ["reference_distance_m"], "it is the loss at that distance, such as 1 or 1000"),
    ("noise_dbm_per_hz", ["source_budget_dbm", "source_budget"], "a budget from snr_db cancels the noise"),
    ("noise_dbm_per_hz", ["relay_budget_dbm", "relay_budget"], "a budget from snr_db cancels the noise"),
    ("noise_dbm_per_hz", ["path_loss_db"], "without it, a link of 1 m would lose nothing"),
    ("cell_inner_radius_m", ["cell_radius_m"], "without it, there is no cell"),
    ("sector_angle_deg", ["cell_radius_m"], "without it, there is no cell"),
)
#: A field, those that it leaves without effect, and why.
_OVERRIDES = (
    ("source_budget_dbm", ["source_budget", "snr_db"], "which sets the sources' budgets"),
    ("relay_budget_dbm", ["relay_budget", "snr_db"], "which sets the relay's budget"),
    ("total_budget_dbm", ["total_budget"], "which sets the total budget"),
    ("noise_dbm_per_hz", ["snr_db"], "with which the budgets set the SNR"),
    (
        "cell_radius_m",
        ["source_positions", "source_radius", "last_source_distance", "destination_xy"],
        "which drops the sources around a destination at the origin",
    ),
)


def checked_value(name: str, value: Any, sources: int, relays: int) -> Any:
    """`value` as a float or tuples of floats, which compare and hash, unless it is being traced."""
    array = real_array(name, value)
    per_source = ([(), (sources,)], f"a number, or one for each of the {sources} sources")
    per_relay = ([(), (relays,)], f"one number, or one a relay, and `relays` is {relays}")
    per_link = ([(), (3,)], "a number, or three: source-destination, source-relay, relay-destination")
    point = ([(2,)], "[x, y]")
    taps = (
        [(min(max(array.size, 1), profiles.MAX_TAPS),)],
        f"a list of 1 to {profiles.MAX_TAPS} numbers",
    )
    layouts: dict[str, tuple[Any, str]] = {
        "source_positions": ([(sources, 2)], f"one [x, y] a source, and `sources` is {sources}"),
        **dict.fromkeys(_PER_RELAY, per_relay),
        "relay_xy": (
            [(relays, 2)] if relays > 1 else [(2,), (1, 2)],
            f"one [x, y] a relay, and `relays` is {relays}",
        ),
        "destination_xy": point,
        "weights": per_source,
        "min_rate": per_source,
        "source_budget": per_source,
        "source_budget_dbm": per_source,
        "path_loss_db": per_link,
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
    if name in _POSITIVE and array == 0:
        raise ValueError(f"{name} must be positive, got 0")
    if name == "noise_dbm_per_hz" and array >= 0:
        raise ValueError(f"{name} is {array:g}; it must be negative, as thermal noise is -174 dBm/Hz")
    if name == "sector_angle_deg" and array > 360:
        raise ValueError(f"{name} is {array:g}, more than the whole circle of 360")
    return _nested_tuples(array.tolist())


def first_relays(written: Mapping[str, Any]) -> dict[str, Any]:
    """`written`, with each tuple of one entry a relay cut to the first `relays`."""
    relays = written["relays"]
    check_count("relays", relays, most=MAX_RELAYS)

    def lists_relays(name: str, value: Any) -> bool:
        if name not in _PER_RELAY or not isinstance(value, tuple):
            return False
        return name != "relay_xy" or all(isinstance(entry, tuple) for entry in value)

    return {name: value[:relays] if lists_relays(name, value) else value for name, value in written.items()}


def check_together(given: Collection[str]) -> None:
    """Refuse a field that another overrides, or that means nothing without another."""
    for name, overridden, reason in _OVERRIDES:
        for other in overridden:
            if name in given and other in given:
                raise ValueError(f"{other} has no effect beside {name}, {reason}; give one of them")
    for name, needed, reason in _NEEDS:
        if name in given and not any(other in given for other in needed):
            raise ValueError(f"{name} needs {' or '.join(needed)}: {reason}")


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
