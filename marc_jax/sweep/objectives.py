"""What a sweep's `objective` is under each goal, in words."""

from typing import NamedTuple

from marc_jax.model.rates import RATE_UNIT
from marc_jax.sweep.config import SweepConfig, is_from_file, values_of


class Quantity(NamedTuple):
    name: str
    unit: str

    def __str__(self) -> str:
        return f"{self.name} ({self.unit})"


def power_unit(config: SweepConfig) -> str:
    """Without a noise density, a subcarrier's noise power is 1."""
    if config.channels:
        return "W" if config.channels.get("budgets_in_dbm") else "budget unit"
    in_watts = [density is not None for density in values_of(config, "noise_dbm_per_hz")]
    return "W" if all(in_watts) else "budget unit" if any(in_watts) else "noise power"


def objective_of(config: SweepConfig, goal: str) -> Quantity:
    weighted = any(weights not in (None, 1) for weights in values_of(config, "weights"))
    weighted = weighted or is_from_file(config, "weights")
    prefix, power = "weighted " if weighted else "", power_unit(config)
    return {
        "sum-rate": Quantity(f"{prefix}sum rate", RATE_UNIT),
        "max-min": Quantity("least rate / weight" if weighted else "least rate", RATE_UNIT),
        "proportional-fair": Quantity(f"{prefix}geometric mean rate", RATE_UNIT),
        "min-power": Quantity("total power", "noise powers" if power == "noise power" else power),
        "energy-efficiency": Quantity("energy efficiency", f"{RATE_UNIT} per {power}"),
    }[goal]
