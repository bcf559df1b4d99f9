"""Problems from the channel arrays of Sionna and DeepMIMO. Neither library is imported."""

from collections.abc import Sequence
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from marc_jax.io.channel_arrays import check_index, complex_channel, in_layout, receive, stacked, transmit
from marc_jax.io.deepmimo_datasets import check_not_paths, lists_links, unpacked
from marc_jax.model.named_axes import Axes, Named
from marc_jax.model.problem import Problem
from marc_jax.model.validation import check_count, first_entry, is_traced, named_numbers

_SIONNA_AXES = ("rx", "rx_ant", "tx", "tx_ant", "time", "subcarrier")
_DEEPMIMO_AXES = ("user", "rx_ant", "tx_ant", "subcarrier")


def from_sionna(
    h: Any,
    *,
    destination: int,
    relay_rx: int | Sequence[int],
    relay_tx: int | Sequence[int],
    noise_power: Any,
    source_budget: Any,
    relay_budget: Any,
    weights: Any = None,
    min_rate: Any = None,
    total_budget: Any = None,
    block_size: int = 1,
    sources: Any = None,
    rx_antenna: int | Literal["combine"] | None = None,
    tx_antenna: int | None = None,
) -> Problem:
    """The problem in a Sionna frequency response. Its batch axes are `[batch, time]`, or `[time]` for RT.

    Args:
        h: from Sionna PHY, complex `[batch, rx, rx_ant, tx, tx_ant, time, subcarrier]`. From Sionna RT's
            `Paths.cfr`, the same without `batch`, complex or as a (real, imaginary) pair.
        destination: the destination's index among the receivers.
        relay_rx, relay_tx: the relay's index among the receivers, and among the transmitters. Two lists of
            R indices give the problem a relay axis, in their order.
        noise_power, source_budget, relay_budget, weights, min_rate, total_budget, block_size: as in
            `Problem.from_coefficients`.
        sources: the sources' indices among the transmitters. Default: all but the relays.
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
    check_index("destination", destination, receivers)
    listening, has_relay_axis = _relay_indices("relay_rx", relay_rx, receivers)
    sending, tx_is_list = _relay_indices("relay_tx", relay_tx, transmitters)
    if len(listening) != len(sending) or has_relay_axis != tx_is_list:
        raise ValueError(
            f"relay_rx is {relay_rx} and relay_tx is {relay_tx}; give one index each, or two lists with "
            "an index for each relay"
        )
    if destination in listening:
        raise ValueError(f"destination and relay_rx are both {destination}; they must be different receivers")
    others = [index for index in range(transmitters) if index not in sending]
    sources = _source_indices(others if sources is None else sources, transmitters).array
    if sources.ndim != 1 or (not is_traced(sources) and np.isin(sending, sources).any()):
        raise ValueError(f"sources must be one list of transmitters, without the relay ({relay_tx})")
    h = transmit(h, -3, "tx_antenna", tx_antenna)
    at_destination, *at_relays = (
        receive(h[..., node, :, :, :, :], -4, "rx_antenna", rx_antenna).swapaxes(-3, -2)
        for node in (destination, *listening)
    )  # [..., time, tx, subcarrier]
    link_dims = (*dims[:-6], dims[-2], dims[-4], dims[-1])
    link_labels = (*labels[:-6], labels[-2], _chosen_labels(labels[-4], sources), labels[-1])
    to_relays = [_chosen_rows(at_relay, sources, sending) for at_relay in at_relays]
    from_relays = [at_destination[..., node, :] for node in sending]
    return Problem.from_coefficients(
        Named(_chosen_rows(at_destination, sources, sending), link_dims, link_labels),
        stacked(to_relays, -3) if has_relay_axis else to_relays[0],
        stacked(from_relays, -2) if has_relay_axis else from_relays[0],
        noise_power,
        source_budget,
        relay_budget,
        weights,
        min_rate=min_rate,
        total_budget=total_budget,
        block_size=block_size,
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
    block_size: int = 1,
    sources: Any = None,
    station_antenna: int | Literal["combine"] | None = None,
    user_antenna: int | None = None,
) -> Problem:
    """The uplink problem in DeepMIMO's frequency-domain channels, `[user, rx_ant, tx_ant, subcarrier]`.

    DeepMIMO describes the downlink from a base station, so by reciprocity the station receives here.

    Each link is an array, or the DeepMIMO dataset whose `channel` it is.

    Args:
        h_sd: the users' channels with the base station that is the destination.
        h_sr: the same users' channels with the base station that is the relay. A list of R such links
            gives the problem a relay axis, in its order.
        h_rd: the destination's channel with one user that stands where the relay does. For R relays, its
            channels with R such users, or a list of R links with one user each.
        total_subcarriers: the FFT size that DeepMIMO was given, not the number selected. DeepMIMO divides
            amplitudes by its square root, which is undone here. Default: the datasets' own.
        noise_power, source_budget, relay_budget, weights, min_rate, total_budget, block_size: as in
            `Problem.from_coefficients`.
        sources: the users that are sources, `[K]`, or `[..., K]` for a batch of groups. Default: all.
        station_antenna: with several (`tx_ant`), one's index, or "combine" for maximum-ratio combining.
        user_antenna: with several (`rx_ant`), one's index.
    """
    has_relay_axis = lists_links("h_sr", h_sr, 4)
    incoming = _each_link("h_sr", h_sr, has_relay_axis)
    outgoing = _each_link("h_rd", h_rd, has_relay_axis and lists_links("h_rd", h_rd, 3))
    given, fft_size, bare = unpacked({"h_sd": h_sd} | incoming | outgoing, total_subcarriers)
    channels: dict[str, Named] = {}
    for name, value in given.items():
        named = complex_channel(name, value)
        if named.array.ndim not in ((3, 4) if name in outgoing else (4,)):
            # A fifth axis is not taken for relays, since DeepMIMO's own counts times.
            hint = ". For several relays, pass a list of such links" if name == "h_sr" else ""
            raise ValueError(
                f"{name} has shape {named.array.shape}; expected [{', '.join(_DEEPMIMO_AXES)}]{hint}"
            )
        channels[name] = in_layout(name, named, _DEEPMIMO_AXES, *(h.dims for h in channels.values()))
    check_not_paths({name: channels[name].array for name in bare})
    links = {}
    for name, (h, dims, labels) in channels.items():
        check_count("total_subcarriers", fft_size, least=h.shape[-1])
        h = receive(transmit(h, -3, "user_antenna", user_antenna), -2, "station_antenna", station_antenna)
        links[name] = Named(h, (*dims[:-3], dims[-1]), (*labels[:-3], labels[-1]))
    sd = links["h_sd"]
    shape = sd.array.shape
    to_relays, from_relays = _relay_links(sd, *({x: links[x] for x in part} for part in (incoming, outgoing)))
    groups, group_dims, group_labels = _source_indices(
        range(shape[0]) if sources is None else sources, shape[0]
    )
    link_dims = (*group_dims[:-1], sd.dims[0] if group_dims[-1] is None else group_dims[-1], sd.dims[1])
    users = _chosen_labels(sd.labels[0], groups) if group_labels[-1] is None else group_labels[-1]
    scale = float(fft_size) ** 0.5
    to_relays = [_chosen_rows(link, groups) * scale for link in to_relays]
    from_relays = [link * scale for link in from_relays]
    onward = stacked(from_relays, 0) if has_relay_axis else from_relays[0]
    library = jnp if isinstance(onward, jax.Array) else np
    return Problem.from_coefficients(
        Named(_chosen_rows(sd.array, groups) * scale, link_dims, (*group_labels[:-1], users, sd.labels[1])),
        stacked(to_relays, -3) if has_relay_axis else to_relays[0],
        library.broadcast_to(onward, (*groups.shape[:-1], *onward.shape)),
        noise_power,
        source_budget,
        relay_budget,
        weights,
        min_rate=min_rate,
        total_budget=total_budget,
        block_size=block_size,
    )


def _relay_indices(name: str, given: Any, count: int) -> tuple[list[int], bool]:
    """The indices, and whether they came as a list."""
    if is_traced(given):
        raise TypeError(f"{name} chooses the nodes, so it cannot be traced; make it static")
    if not isinstance(given, list | tuple | range) and not getattr(given, "ndim", 0):
        check_index(name, given, count)
        return [given], False
    indices = named_numbers(name, given).array.tolist()
    if not indices:
        raise ValueError(f"{name} must list at least one index")
    for position, index in enumerate(indices):
        check_index(f"{name}[{position}]", index, count)
    if len(set(indices)) < len(indices):
        raise ValueError(f"{name} lists the same index twice: {indices}")
    return indices, True


def _each_link(name: str, value: Any, is_list: bool) -> dict[str, Any]:
    return {f"{name}[{index}]": link for index, link in enumerate(value)} if is_list else {name: value}


def _relay_links(
    sd: Named, incoming: dict[str, Named], outgoing: dict[str, Named]
) -> tuple[list[Any], list[Any]]:
    """Each relay's links from the users and to the destination, in the order of `sd`'s labels."""
    shape, relays = sd.array.shape, len(incoming)
    for name, link in incoming.items():
        if link.array.shape != shape:
            raise ValueError(f"{name} has {link.array.shape} users and subcarriers, but h_sd has {shape}")
    if "h_rd" not in outgoing and len(outgoing) != relays:
        raise ValueError(f"h_rd lists {len(outgoing)} relays, but h_sr lists {relays}")
    expected = (relays // len(outgoing), shape[1])
    for name, link in outgoing.items():
        if (found := (1, *link.array.shape)[-2:]) != expected:
            raise ValueError(
                f"{name} has {found} users and subcarriers; expected {expected}: one user for each relay "
                "that h_sr lists"
            )
    axes = Axes("h_sd", shape, sd.dims, sd.labels)
    return [axes.place(name, link) for name, link in incoming.items()], [
        axes.place(name, Named(row, link.dims[-1:], link.labels[-1:]))
        for name, link in outgoing.items()
        for row in link.array.reshape(expected)
    ]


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


def _chosen_rows(h: Any, sources: Any, barred: Sequence[int] = ()) -> Any:
    """The entries `sources` of the last axis but one."""
    if not is_traced(sources):
        return h[..., sources, :]
    # Traced indices cannot be refused, so a wrong one spoils its group and shows.
    sources, count = sources.astype(int), h.shape[-2]
    usable = ((sources >= 0) & (sources < count)).all(-1, keepdims=True)
    for index in barred:
        usable &= (sources != index).all(-1, keepdims=True)
    usable &= (jnp.diff(jnp.sort(sources)) != 0).all(-1, keepdims=True)
    h = (
        h if isinstance(h, jax.Array) else h.copy()
    )  # JAX may read the caller's buffer after we have returned.
    return jnp.take(h, jnp.where(usable, sources, count), axis=-2, mode="fill", fill_value=np.nan)


def _chosen_labels(labels: Any, sources: Any) -> Any:
    is_known = labels is not None and sources.ndim == 1 and not is_traced(sources)
    return np.asarray(labels)[sources] if is_known else None
