"""What DeepMIMO knows of its channels: their domain and FFT size. The library is not imported."""

import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from marc_jax.io.channel_arrays import complex_channel
from marc_jax.model.validation import check_count, is_off_host, is_traced

#: The most paths that DeepMIMO keeps for a user, unless it is told otherwise.
_USUAL_MAX_PATHS = 25
_USE_FREQUENCY_DOMAIN = (
    "Call compute_channels with freq_domain=True and the ofdm.selected_subcarriers you want"
)


def unpacked(links: Mapping[str, Any], total_subcarriers: Any) -> tuple[dict[str, Any], int, list[str]]:
    """Each link's array, the FFT size, and the links that no dataset vouches for."""
    arrays, datasets = {}, {}
    for name, value in links.items():
        arrays[name], dataset = _array_and_dataset(name, value)
        if dataset is not None:
            datasets[name] = dataset
    if total_subcarriers is not None:
        check_count("total_subcarriers", total_subcarriers)
    elif not datasets:
        raise ValueError(
            "total_subcarriers is needed, since bare arrays do not tell their FFT size; "
            "give it, or pass DeepMIMO's datasets in place of their channels"
        )
    _check_same_grid(datasets)
    for name, dataset in datasets.items():
        size = int(_field(dataset, "ch_params", "ofdm", "subcarriers"))
        if total_subcarriers not in (None, size):
            raise ValueError(
                f"total_subcarriers is {total_subcarriers}, but the dataset of {name} has an FFT size of "
                f"{size}; leave total_subcarriers out"
            )
        total_subcarriers = size
    return arrays, total_subcarriers, [name for name in links if name not in datasets]


def lists_links(name: str, value: Any, least_axes: int) -> bool:
    """Whether `value` is a list of whole links, unlike a list of one link's rows or of its two parts."""
    if not isinstance(value, list | tuple) or not value:
        return False
    first, _ = _array_and_dataset(f"{name}[0]", value[0])
    try:
        return complex_channel(name, first).array.ndim >= least_axes
    except ValueError:
        return False


def _array_and_dataset(name: str, value: Any) -> tuple[Any, Any]:
    if isinstance(value, np.ndarray):
        return value, _dataset_behind(name, value)
    if isinstance(value, list | tuple) or hasattr(type(value), "__array__"):
        return value, None
    # A scenario with several base stations or grids of users loads as a collection.
    while isinstance(members := _field(value, "datasets"), list):
        if len(members) != 1:
            raise ValueError(f"{name} holds {len(members)} DeepMIMO datasets; choose one, as in dataset[0]")
        value = members[0]
    if _field(value, "ch_params") is None:
        return value, None
    _check_domain(name, value)
    _check_up_to_date(name, value, value.channel)
    return value.channel, value


def _dataset_behind(name: str, array: np.ndarray) -> Any:
    """`dataset.channel` and its slices refer to their dataset, which may since have computed another."""
    dataset = getattr(array, "dataset", None)
    channel = dataset.get("channel") if isinstance(dataset, Mapping) else None
    if channel is None or array.size == 0:
        return None
    # A copy, as from a list of users, is known by its values.
    is_current = np.may_share_memory(array, channel) or array.flat[np.abs(array).argmax()] in np.asarray(
        channel
    )
    if is_current or array.shape[-1:] == channel.shape[-1:]:
        _check_domain(name, dataset)
    if not is_current:
        return None
    _check_up_to_date(name, dataset, channel)
    return dataset


def _check_domain(name: str, dataset: Any) -> None:
    if not _field(dataset, "ch_params", "freq_domain"):
        raise ValueError(
            f"{name} is in the time domain, so its last axis counts paths, not subcarriers. "
            + _USE_FREQUENCY_DOMAIN
        )


def _check_up_to_date(name: str, dataset: Any, channel: Any) -> None:
    """DeepMIMO keeps its old channel when the parameters change."""
    selected = _field(dataset, "ch_params", "ofdm", "selected_subcarriers")
    if selected is not None and channel.ndim >= 4 and channel.shape[3] != np.size(selected):
        raise ValueError(
            f"the dataset of {name} selects {np.size(selected)} subcarriers, but its channel has "
            f"{channel.shape[3]}. Call compute_channels again after changing its parameters"
        )


def _check_same_grid(datasets: Mapping[str, Any]) -> None:
    for first, second in zip(datasets, list(datasets)[1:], strict=False):
        for setting in ("subcarriers", "bandwidth", "selected_subcarriers"):
            one, other = (_field(datasets[name], "ch_params", "ofdm", setting) for name in (first, second))
            if not np.array_equal(one, other):
                raise ValueError(
                    f"the datasets of {first} and {second} differ in ofdm.{setting} ({one} and {other}); "
                    "compute their channels with the same parameters"
                )


def _field(holder: Any, *path: str) -> Any:
    """The nested attribute or entry, or None."""
    for key in path:
        try:
            holder = holder[key] if isinstance(holder, dict) else getattr(holder, key)
        except (AttributeError, KeyError):  # DeepMIMO's datasets raise the latter.
            return None
    return holder


def check_not_paths(channels: Mapping[str, Any]) -> None:
    """Refuse bare arrays that show the time domain's padding, which is all that tells the domains apart.

    There each user's paths come first, and exact zeros fill the axis. In the frequency domain DeepMIMO
    gives a user zeros on every subcarrier or on none.
    """
    counts, padded = set(), {}
    for name, h in channels.items():
        if is_traced(h) or is_off_host(h):
            continue
        is_live = (np.asarray(h) != 0).any(axis=(-3, -2))
        if (is_live[..., 1:] & ~is_live[..., :-1]).any():
            return
        live_counts = set(np.unique(is_live.sum(-1)).tolist()) - {0}
        counts |= live_counts
        if live_counts - {h.shape[-1]}:
            padded[name] = h.shape[-1]
    if not padded:
        return
    name, length = next(iter(padded.items()))
    doubt = (
        f"{name} looks like DeepMIMO's time domain, whose last axis counts paths and ends in zeros. "
        f"{_USE_FREQUENCY_DOMAIN}. If these are subcarriers that you zeroed, use Problem.from_coefficients"
    )
    if len(counts) > 1 and length <= _USUAL_MAX_PATHS:
        raise ValueError(doubt)
    # The same zeros for every user may be a guard band.
    warnings.warn(doubt, stacklevel=3)
