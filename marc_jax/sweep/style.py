"""How a method and an axis look, the same in every plot."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any

from marc_jax.io.text import printable
from marc_jax.model.rates import RATE_UNIT
from marc_jax.sweep.config_values import value_text
from marc_jax.sweep.draws import is_users_method

# Okabe and Ito's colours stay distinct for colour-blind readers; markers do so in greyscale.
_KNOWN = {
    "dual": ("#000000", "o"),
    "exhaustive": ("#999999", "s"),
    "greedy+separate": ("#0072B2", "^"),
    "hungarian+separate": ("#D55E00", "v"),
    "gradient": ("#009E73", "D"),
    "hungarian+equal": ("#E69F00", "x"),
    "random+separate": ("#56B4E9", "+"),
    "random+equal": ("#CC79A7", "p"),
}
#: Colours and markers for our other methods, and for users' own.
_OTHERS = ("#882255", "#332288", "#999933", "#44AA99"), "<>h*"
_USERS = ("#9400D3", "#8C510A", "#66A61E", "#E7298A", "#004D40"), "DsPX^vo"

_AXIS_LABELS = {
    "relay_position": "Relay position $x_R / x_D$",
    "snr_db": "Mean SNR of the direct link (dB)",
    "sources": "Sources $K$",
    "subcarriers": "Subcarriers $N$",
    "relays": "Relays $R$",
    "block_size": "Subcarriers in a block",
    "path_loss_exponent": r"Path-loss exponent $\alpha$",
    "delay_profile": "Delay profile",
    "delay_spread": "RMS delay spread (s)",
    "subcarrier_spacing": "Subcarrier spacing (Hz)",
    "rician_factor": "Rician factor (linear)",
    "shadowing_db": "Shadowing standard deviation (dB)",
    "last_source_distance": "Distance from the last source to the destination",
    "noise_dbm_per_hz": "Noise density (dBm/Hz)",
    "noise_figure_db": "Noise figure (dB)",
    "source_budget_dbm": "Each source's budget (dBm)",
    "relay_budget_dbm": "Relay's budget (dBm)",
    "path_loss_db": "Path loss at the reference distance (dB)",
    "reference_distance_m": "Reference distance (m)",
    "cell_radius_m": "Cell radius (m)",
    "cell_inner_radius_m": "Inner radius of the cell (m)",
    "sector_angle_deg": "Sector angle (degrees)",
    "min_rate": f"Each source's minimum rate ({RATE_UNIT})",
    "total_budget_dbm": "Total budget (dBm)",
    "goal": "Goal",
}
_CELL_LABELS = _AXIS_LABELS | {
    "relay_position": "Relay position (0: cell edge, 1: destination)",
    "snr_db": "Mean SNR of the direct link at the cell edge (dB)",
}
_POWER_LABELS = {
    "source_budget": "Source budget",
    "relay_budget": "Relay budget",
    "total_budget": "Total budget",
    "circuit_power": "Circuit power",
}
PROTOCOL_LABELS = {
    "af": "AF",
    "ndf": "nDF",
    "adf": "aDF",
    "cf": "CF",
    "direct": "Direct",
    "two-slot": "Two-slot",
}
BOUND_STYLE: dict[str, Any] = {"color": "#D62728", "linestyle": "--", "linewidth": 1.0, "zorder": 5}


def method_style(method: str, methods: Sequence[str]) -> dict[str, Any]:
    """Hollow markers keep curves that coincide visible. Only users' methods have filled ones."""
    is_users = is_users_method(method)
    if method in _KNOWN:
        colour, marker = _KNOWN[method]
    else:
        colours, markers = _USERS if is_users else _OTHERS
        alike = [name for name in methods if name not in _KNOWN and is_users_method(name) == is_users]
        lap, place = divmod(alike.index(method), len(colours))
        colour, marker = colours[place], markers[(place + lap) % len(markers)]
    style = {"color": colour, "marker": marker, "markerfacecolor": "none", "markersize": 5, "linewidth": 1.0}
    return style | {"markerfacecolor": colour, "markersize": 4, "linewidth": 1.5} if is_users else style


def protocol_label(protocol: str) -> str:
    return " + ".join(PROTOCOL_LABELS.get(name, name) for name in protocol.split("+"))


def file_axis_label(name: str, channels: Mapping[str, Any]) -> str:
    """A file's powers can be in any unit, unless its `[channels]` table says dBm."""
    if name == "noise_power":
        return "Noise power (dBm)" if channels.get("noise_in_dbm") else "Noise power"
    if name in _POWER_LABELS and channels.get("budgets_in_dbm"):
        return f"{_POWER_LABELS[name]} ({'W' if name == 'circuit_power' else 'dBm'})"
    return (_AXIS_LABELS | _POWER_LABELS).get(name, name)


def axis_label(name: str, fields: Collection[str] = ()) -> str:
    """`fields` are the names of the scenario's fields that are set."""
    if name in _POWER_LABELS:
        return f"{_POWER_LABELS[name]} ({'W' if 'noise_dbm_per_hz' in fields else 'noise powers'})"
    if name == "relay_budget_dbm" and "relays" in fields:
        return "Each relay's budget (dBm)"
    return (_CELL_LABELS if "cell_radius_m" in fields else _AXIS_LABELS).get(name, name)


def short_text(value: Any, most: int = 32) -> str:
    text = f"{value:.6g}" if isinstance(value, float) else printable(" ".join(value_text(value).split()))
    return text if len(text) <= most else text[: most - 1] + "…"
