"""Problems from the channel arrays of Sionna and DeepMIMO. Neither library is imported."""

from typing import Any, Literal

import numpy as np

from marc_jax.model.problem import Problem
from marc_jax.model.validation import check_count, first_entry, numeric_array

_SIONNA_AXES = ("rx", "rx_ant", "tx", "tx_ant", "time", "subcarrier")
_DEEPMIMO_AXES = ("user", "rx_ant", "tx_ant", "subcarrier")


def from_sionna(
    h: Any,
    *,
    destination: int,
    relay_rx: int,
    relay_tx: int,
    noise_power: Any,
    source_budget: Any,
    relay_budget: Any,
    weights: Any = None,
    sources: Any = None,
    rx_antenna: int | Literal["combine"] | None = None,
    tx_antenna: int | None = None,
) -> Problem:
    """The problem in a Sionna frequency response. Its batch axes are `[batch, time]`, or `[time]` for RT.

    Args:
        h: from Sionna PHY, complex `[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]`. From Sionna RT's
            `Paths.cfr`, the same without `batch`, complex or as a (real, imaginary) pair.
        destination: the destination's index among the receivers.
        relay_rx, relay_tx: the relay's index among the receivers, and among the transmitters.
        noise_power, source_budget, relay_budget, weights: as in `Problem.from_coefficients`.
        sources: the sources' indices among the transmitters. Default: all but the relay.
        rx_antenna: with several receive antennas, one's index, or "combine" for maximum-ratio combining.
        tx_antenna: with several transmit antennas, one's index.
    """
    h = _complex_array("h", h)
    if h.ndim not in (6, 7):
        raise ValueError(
            f"h has shape {h.shape}; expected [batch, {', '.join(_SIONNA_AXES)}] from Sionna PHY, "
            "or the same without batch from Sionna RT"
        )
    receivers, _, transmitters = h.shape[-6:-3]
    for name, index, count in (
        ("destination", destination, receivers),
        ("relay_rx", relay_rx, receivers),
        ("relay_tx", relay_tx, transmitters),
    ):
        _check_index(name, index, count)
    if destination == relay_rx:
        raise ValueError(f"destination and relay_rx are both {destination}; they must be different receivers")
    others = [index for index in range(transmitters) if index != relay_tx]
    sources = _source_indices(others if sources is None else sources, transmitters)
    if sources.ndim != 1 or relay_tx in sources:
        raise ValueError(f"sources must be one list of transmitters, without the relay ({relay_tx})")
    h = _transmit(h, -3, "tx_antenna", tx_antenna)
    h = np.moveaxis(_receive(h, -4, "rx_antenna", rx_antenna), -2, -4)  # [..., time, rx, tx, subcarrier]
    return Problem.from_coefficients(
        h[..., destination, :, :][..., sources, :],
        h[..., relay_rx, :, :][..., sources, :],
        h[..., destination, relay_tx, :],
        noise_power,
        source_budget,
        relay_budget,
        weights,
    )


def from_deepmimo(
    h_sd: Any,
    h_sr: Any,
    h_rd: Any,
    *,
    total_subcarriers: int,
    noise_power: Any,
    source_budget: Any,
    relay_budget: Any,
    weights: Any = None,
    sources: Any = None,
    station_antenna: int | Literal["combine"] | None = None,
    user_antenna: int | None = None,
) -> Problem:
    """The uplink problem in DeepMIMO's frequency-domain channels, `[user, rx_ant, tx_ant, subcarrier]`.

    DeepMIMO describes the downlink from a base station, so by reciprocity the station receives here.

    Args:
        h_sd: the users' channels with the base station that is the destination.
        h_sr: the same users' channels with the base station that is the relay.
        h_rd: the destination's channel with one user that stands where the relay does.
        total_subcarriers: the FFT size that DeepMIMO was given, not the number selected. DeepMIMO divides
            amplitudes by its square root, which is undone here.
        noise_power, source_budget, relay_budget, weights: as in `Problem.from_coefficients`.
        sources: the users that are sources, `[K]`, or `[..., K]` for a batch of groups. Default: all.
        station_antenna: with several (`tx_ant`), one's index, or "combine" for maximum-ratio combining.
        user_antenna: with several (`rx_ant`), one's index.
    """
    links = []
    for name, given in (("h_sd", h_sd), ("h_sr", h_sr), ("h_rd", h_rd)):
        h = _complex_array(name, given)
        h = h[None] if name == "h_rd" and h.ndim == 3 else h
        if h.ndim != 4:
            raise ValueError(f"{name} has shape {h.shape}; expected [{', '.join(_DEEPMIMO_AXES)}]")
        check_count("total_subcarriers", total_subcarriers, least=h.shape[-1])
        h = _receive(_transmit(h, -3, "user_antenna", user_antenna), -2, "station_antenna", station_antenna)
        links.append(h * float(total_subcarriers) ** 0.5)
    sd, sr, rd = links
    if sr.shape != sd.shape:
        raise ValueError(f"h_sr has {sr.shape} users and subcarriers, but h_sd has {sd.shape}")
    if rd.shape != (1, sd.shape[1]):
        raise ValueError(f"h_rd has {rd.shape} users and subcarriers; expected {(1, sd.shape[1])}")
    sources = _source_indices(range(len(sd)) if sources is None else sources, len(sd))
    rd = np.broadcast_to(rd[0], (*sources.shape[:-1], rd.shape[1]))
    return Problem.from_coefficients(
        sd[sources], sr[sources], rd, noise_power, source_budget, relay_budget, weights
    )


def _complex_array(name: str, h: Any) -> np.ndarray:
    if isinstance(h, tuple | list) and len(h) == 2:
        real, imaginary = (np.asarray(numeric_array(name, part)) for part in h)
        if real.shape != imaginary.shape or np.iscomplexobj(real) or np.iscomplexobj(imaginary):
            raise ValueError(f"{name} is a pair, but not of a real and an imaginary part of the same shape")
        return real + 1j * imaginary
    array = np.asarray(numeric_array(name, h))
    # A stacked pair would pass for a batch of two, and half of a pair for a whole channel.
    if not np.iscomplexobj(array):
        raise ValueError(
            f"{name} is {array.dtype}; expected complex coefficients or a (real, imaginary) pair"
        )
    return array


def _transmit(h: np.ndarray, axis: int, name: str, antenna: Any, others: str = "") -> np.ndarray:
    count = h.shape[axis]
    if antenna is None and count != 1:
        raise ValueError(f"there are {count} antennas; set {name} to an index from 0 to {count - 1}{others}")
    antenna = 0 if antenna is None else antenna
    _check_index(name, antenna, count)
    return np.moveaxis(h, axis, 0)[antenna]


def _receive(h: np.ndarray, axis: int, name: str, antenna: Any) -> np.ndarray:
    if isinstance(antenna, str) and antenna == "combine":
        return np.hypot.reduce(np.abs(h), axis=axis)
    return _transmit(h, axis, name, antenna, ', or to "combine"')


def _check_index(name: str, index: Any, count: int) -> None:
    check_count(name, index, least=0)
    if index >= count:
        raise ValueError(f"{name} is {index}, but that axis has length {count}")


def _source_indices(sources: Any, count: int) -> np.ndarray:
    indices = np.asarray(sources)
    if indices.ndim == 0 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(f"sources must list at least one index, got {sources!r}")
    if (outside := (indices < 0) | (indices >= count)).any():
        raise ValueError(
            f"{first_entry('sources', outside)} is {indices[outside][0]}, outside 0 to {count - 1}"
        )
    if (np.diff(np.sort(indices)) == 0).any():
        raise ValueError("sources lists the same index twice in one group")
    return indices
