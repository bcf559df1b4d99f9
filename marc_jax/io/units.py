"""Checking the units that a file states against the flags, and against each other."""

import re
from collections.abc import Collection, Mapping
from typing import Any

from marc_jax.io.variables import text_of

_BUDGETS = ("source_budget", "relay_budget", "total_budget")
_POWERS = (*_BUDGETS, "noise_power")
_SOURCES, _RELAY = ("gain_sd", "gain_sr", "source_budget"), ("gain_rd", "relay_budget")
_FLAGS = (
    dict.fromkeys(["gain_sd", "gain_sr", "gain_rd"], ("Are the gains in dB?", "--gains-in-db"))
    | dict.fromkeys(_BUDGETS, ("Are the budgets in dBm?", "--budgets-in-dbm"))
    | {"noise_power": ("Is it in dBm?", "--noise-in-dbm")}
)

# Beside dB and its kin: bels, nepers, and the lg(re 1 mW) of UDUNITS.
_LOGARITHMIC = re.compile(r"(?<![a-z])(db|decibel|(bels?|nepers?|np|lg|ln|log(10|2)?)\b)", re.IGNORECASE)
_DECIBELS = re.compile(r"(in)?(db[icr]?|dbfs|decibels?(db)?)")
_DECIBELS_PER_WATT = re.compile(r"db(/w|re1/w)")
_DBM = re.compile(r"(in)?(dbmw?|(db|0\.1lg)re1?mw|decibels?-?milliwatts?)")
_DENSITY = re.compile(r"(/|per)[kmg]?(hz|hertz)|hz\^?-1", re.IGNORECASE)
_LINEAR = re.compile(r"1|linear.*|ratio|dimensionless|unitless")
_PREFIXES = {"kilo": "k", "milli": "m", "micro": "u", "µ": "u", "μ": "u", "nano": "n", "pico": "p"}
_WATTS = re.compile(rf"({'|'.join(_PREFIXES)}|[kMmunpf]?)(?i:w|watts?)")
# With spaces, brackets and signs of multiplication removed: bit/s/Hz, bps/Hz, bit s-1 Hz-1, bpcu, ...
_BITS_A_USE = re.compile(
    r"(in)?b(its?)?((/|per|p)?s(ec(ond)?)?(-1)?(/|per|p)?(hz|hertz)(-1)?|(/|per|p)(cu|channeluse|symbol))"
)
_PER = re.compile(r"(?:1?/|per)(.+)|(.+?)(?:\^|\*\*)?-1")


def stated_units(attributes: Mapping[str, Any], prefix: str = "") -> str:
    """The attribute `units` or `unit`, in any letter case, after `prefix`."""
    spellings = [f"{prefix}units".lower(), f"{prefix}unit".lower()]
    keys = [key for spelt in spellings for key in attributes if text_of(key).lower() == spelt]
    return text_of(attributes[keys[0]]) if keys else ""


def is_logarithmic(units: str) -> bool:
    return _LOGARITHMIC.search(units) is not None


def decibel_advice(field: str) -> str:
    return " {} Then pass {}.".format(*_FLAGS[field]) if field in _FLAGS else ""


def check_units(
    units: Mapping[str, str], names: Mapping[str, str], converted: Collection[str], adds_powers: bool
) -> None:
    """`units` and `names` are by field. Flags say that the `converted` fields are in dB or dBm."""
    if "min_rate" in units:
        _check_rate(names.get("min_rate", "min_rate"), units["min_rate"])
    power_units = {units.get(field, "") for field in _POWERS if field in units or field != "total_budget"}
    if len(power_units) == 1 and not is_logarithmic(*power_units):
        # Where the budgets and the noise are all per hertz, that cancels.
        units = {
            field: _DENSITY.sub("", stated) if field in _POWERS else stated for field, stated in units.items()
        }
    for field, stated in units.items():
        _check_scale(field, names.get(field, field), stated, field in converted)
    # Gains that each say what they are per let the sources and the relay have different units.
    apart = "noise_power" not in units and all(_per_power_unit(units[f]) for f in (*_SOURCES[:2], _RELAY[0]))
    for group in (_SOURCES, _RELAY) if apart and not adds_powers else (units,):
        _check_one_unit({field: units[field] for field in group}, names, converted)


def _check_rate(name: str, stated: str) -> None:
    spelt = re.sub(r"[\s()\[\]_.·*^]", "", stated.lower())
    if spelt and not _BITS_A_USE.fullmatch(spelt) and not _LINEAR.fullmatch(spelt):
        raise ValueError(
            f"the units of {name} are {stated}, but min_rate is in bit/s/Hz. Store that: a rate in bit/s "
            "divided by the bandwidth of all subcarriers together"
        )


def _check_one_unit(units: Mapping[str, str], names: Mapping[str, str], converted: Collection[str]) -> None:
    powers: dict[str, str] = {}
    for field, stated in units.items():
        name = names.get(field, field)
        # Gains that no noise divides are per unit of the budgets.
        per_power = field.startswith("gain") and "noise_power" not in units
        unit = _power_unit(stated) if field in _POWERS else _per_power_unit(stated) if per_power else None
        if field in _POWERS and field in converted:
            powers.setdefault("W", f"{name} is converted from dBm to W")
        elif unit:
            powers.setdefault(unit, f"{name} is in {stated}")
    if len(powers) > 1:
        raise ValueError(f"{', but '.join(powers.values())}. Store all powers in one unit")


def _check_scale(field: str, name: str, stated: str, converted: bool) -> None:
    spelt = re.sub(r"[\s()\[\]_]", "", stated.lower())
    said = f"the units of {name} are {stated}"
    if field in _POWERS and _DENSITY.search(spelt):
        raise ValueError(f"{said}, a density. Multiply it by the bandwidth, and store that power")
    if is_logarithmic(stated):
        known = (_DECIBELS, _DBM if field in _POWERS else _DECIBELS_PER_WATT)
        if field not in _FLAGS or not any(pattern.fullmatch(spelt) for pattern in known):
            choice = " or dBm" if field in _POWERS else " or dB" if field in _FLAGS else ""
            raise ValueError(f"{said}, which no flag converts for {field}. Store linear values{choice}")
        if not converted:
            raise ValueError(f"{said}.{decibel_advice(field)}")
    elif converted and (_LINEAR.fullmatch(spelt) or _power_unit(stated) or _per_power_unit(stated)):
        raise ValueError(
            f"{said}, which is linear, but {_FLAGS[field][1]} would convert it. Leave out the flag, or "
            "correct the file's units"
        )


def _power_unit(stated: str) -> str | None:
    """The same for `mW` and `milliwatts`."""
    match = _WATTS.fullmatch(stated.strip("[]() "))
    return _PREFIXES.get(match[1], match[1]) + "W" if match else None


def _per_power_unit(stated: str) -> str | None:
    match = _PER.fullmatch(stated.replace(" ", ""))
    return _power_unit(match[1] or match[2]) if match else None
