"""Problems from the channel arrays of Sionna and DeepMIMO. Neither library is imported."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.io.channel_arrays import check_index, complex_channel, in_layout, receive, transmit
from marc_jax.io.deepmimo_datasets import check_not_paths, unpacked
from marc_jax.model.named_axes import Axes, Named
from marc_jax.model.problem import Problem
from marc_jax.model.validation import check_count, first_entry, is_traced, named_numbers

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
    min_rate: Any = None,
    total_budget: Any = None,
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
        noise_power, source_budget, relay_budget, weights, min_rate, total_budget: as in
            `Problem.from_coefficients`.
        sources: the sources' indices among the transmitters. Default: all but the relay.
        rx_antenna: with several receive antennas, one's index, or "combine" for maximum-ratio combining.
        tx_antenna: with several transmit antennas, one's index.
    """
    named = complex_channel("h", h)
    if named.array.ndim not in (6, 7):
        raise ValueError(
            f"h has shape {named.array.shape}; expected [batch, {', '.join(_SIONNA_AXES)}] from Sionna PHY, "
            "or the same without batch from Sionna RT"
        )
    h, dims, labels = in_layout("h", named, ("batch", *_SIONNA_AXES))
    receivers, _, transmitters = h.shape[-6:-3]
    for name, index, count in (
        ("destination", destination, receivers),
        ("relay_rx", relay_rx, receivers),
        ("relay_tx", relay_tx, transmitters),
    ):
        check_index(name, index, count)
    if destination == relay_rx:
        raise ValueError(f"destination and relay_rx are both {destination}; they must be different receivers")
    others = [index for index in range(transmitters) if index != relay_tx]
    sources = _source_indices(others if sources is None else sources, transmitters).array
    if sources.ndim != 1 or (not is_traced(sources) and relay_tx in sources):
        raise ValueError(f"sources must be one list of transmitters, without the relay ({relay_tx})")
    h = transmit(h, -3, "tx_antenna", tx_antenna)
    at_destination, at_relay = (
        receive(h[..., node, :, :, :, :], -4, "rx_antenna", rx_antenna).swapaxes(-3, -2)
        for node in (destination, relay_rx)
    )  # [..., time, tx, subcarrier]
    link_dims = (*dims[:-6], dims[-2], dims[-4], dims[-1])
    link_labels = (*labels[:-6], labels[-2], _chosen_labels(labels[-4], sources), labels[-1])
    return Problem.from_coefficients(
        Named(_chosen_rows(at_destination, sources, barred=relay_tx), link_dims, link_labels),
        _chosen_rows(at_relay, sources, barred=relay_tx),
        at_destination[..., relay_tx, :],
        noise_power,
        source_budget,
        relay_budget,
        weights,
        min_rate=min_rate,
        total_budget=total_budget,
    )


def from_deepmimo(
    h_sd: Any,
    h_sr: Any,
    h_rd: Any,
    *,
    total_subcarriers: int | None = None,
    noise_power: Any,
    source_budget: Any,
    relay_budget: Any,
    weights: Any = None,
    min_rate: Any = None,
    total_budget: Any = None,
    sources: Any = None,
    station_antenna: int | Literal["combine"] | None = None,
    user_antenna: int | None = None,
) -> Problem:
    """The uplink problem in DeepMIMO's frequency-domain channels, `[user, rx_ant, tx_ant, subcarrier]`.

    DeepMIMO describes the downlink from a base station, so by reciprocity the station receives here.

    Each link is an array, or the DeepMIMO dataset whose `channel` it is.

    Args:
        h_sd: the users' channels with the base station that is the destination.
        h_sr: the same users' channels with the base station that is the relay.
        h_rd: the destination's channel with one user that stands where the relay does.
        total_subcarriers: the FFT size that DeepMIMO was given, not the number selected. DeepMIMO divides
            amplitudes by its square root, which is undone here. Default: the datasets' own.
        noise_power, source_budget, relay_budget, weights, min_rate, total_budget: as in
            `Problem.from_coefficients`.
        sources: the users that are sources, `[K]`, or `[..., K]` for a batch of groups. Default: all.
        station_antenna: with several (`tx_ant`), one's index, or "combine" for maximum-ratio combining.
        user_antenna: with several (`rx_ant`), one's index.
    """
    given, fft_size, bare = unpacked({"h_sd": h_sd, "h_sr": h_sr, "h_rd": h_rd}, total_subcarriers)
    channels: dict[str, Named] = {}
    for name, value in given.items():
        named = complex_channel(name, value)
        if named.array.ndim != 4 and (name, named.array.ndim) != ("h_rd", 3):
            raise ValueError(f"{name} has shape {named.array.shape}; expected [{', '.join(_DEEPMIMO_AXES)}]")
        channels[name] = in_layout(name, named, _DEEPMIMO_AXES, *(h.dims for h in channels.values()))
    check_not_paths({name: channels[name].array for name in bare})
    links = []
    for h, dims, labels in channels.values():
        check_count("total_subcarriers", fft_size, least=h.shape[-1])
        h = receive(transmit(h, -3, "user_antenna", user_antenna), -2, "station_antenna", station_antenna)
        links.append(Named(h, (*dims[:-3], dims[-1]), (*labels[:-3], labels[-1])))
    sd, sr, rd = links
    shape, relay_shape = sd.array.shape, (1, *rd.array.shape)[-2:]
    if sr.array.shape != shape:
        raise ValueError(f"h_sr has {sr.array.shape} users and subcarriers, but h_sd has {shape}")
    if relay_shape != (1, shape[1]):
        raise ValueError(f"h_rd has {relay_shape} users and subcarriers; expected {(1, shape[1])}")
    axes = Axes("h_sd", shape, sd.dims, sd.labels)
    to_relay = axes.place("h_sr", sr)
    from_relay = axes.place("h_rd", Named(rd.array.reshape(-1), rd.dims[-1:], rd.labels[-1:]))
    groups, group_dims, group_labels = _source_indices(
        range(shape[0]) if sources is None else sources, shape[0]
    )
    link_dims = (*group_dims[:-1], sd.dims[0] if group_dims[-1] is None else group_dims[-1], sd.dims[1])
    users = _chosen_labels(sd.labels[0], groups) if group_labels[-1] is None else group_labels[-1]
    scale = float(fft_size) ** 0.5
    library = jnp if isinstance(from_relay, jax.Array) else np
    return Problem.from_coefficients(
        Named(_chosen_rows(sd.array, groups) * scale, link_dims, (*group_labels[:-1], users, sd.labels[1])),
        _chosen_rows(to_relay, groups) * scale,
        library.broadcast_to(from_relay * scale, (*groups.shape[:-1], shape[1])),
        noise_power,
        source_budget,
        relay_budget,
        weights,
        min_rate=min_rate,
        total_budget=total_budget,
    )


def _source_indices(sources: Any, count: int) -> Named:
    named = named_numbers("sources", sources).filled()
    indices = named.array
    if indices.ndim == 0 or indices.size == 0 or indices.dtype.kind not in "iu":
        raise ValueError(f"sources must list at least one index, got {sources!r}")
    # Refuses names which say that the sources are not the last axis.
    Axes("the problem", indices.shape, roles="B" * (indices.ndim - 1) + "K").place("sources", named)
    if is_traced(indices):
        return named
    indices = np.array(indices)
    if (outside := (indices < 0) | (indices >= count)).any():
        raise ValueError(
            f"{first_entry('sources', outside)} is {indices[outside][0]}, outside 0 to {count - 1}"
        )
    if (np.diff(np.sort(indices)) == 0).any():
        raise ValueError("sources lists the same index twice in one group")
    return named._replace(array=indices)


def _chosen_rows(h: Any, sources: Any, barred: int = -1) -> Any:
    """The entries `sources` of the last axis but one."""
    if not is_traced(sources):
        return h[..., sources, :]
    # Traced indices cannot be refused, so a wrong one spoils its group and shows.
    sources, count = sources.astype(int), h.shape[-2]
    usable = ((sources >= 0) & (sources < count) & (sources != barred)).all(-1, keepdims=True)
    usable &= (jnp.diff(jnp.sort(sources)) != 0).all(-1, keepdims=True)
    h = (
        h if isinstance(h, jax.Array) else h.copy()
    )  # JAX may read the caller's buffer after we have returned.
    return jnp.take(h, jnp.where(usable, sources, count), axis=-2, mode="fill", fill_value=np.nan)


def _chosen_labels(labels: Any, sources: Any) -> Any:
    is_known = labels is not None and sources.ndim == 1 and not is_traced(sources)
    return np.asarray(labels)[sources] if is_known else None
