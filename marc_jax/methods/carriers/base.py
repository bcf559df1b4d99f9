"""What the carrier methods share. They run on the host, in the scaled units of `model/scaling.py`."""

import abc
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import numpy as np

from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled

# Gains of one kind in a block: few enough to stay in cache, enough to hide NumPy's cost for each call.
BLOCK_GAINS = 2**17


class Assignment(NamedTuple):
    """A batch's owners. `history` is the objective at equal powers, padded with its last value."""

    owner: np.ndarray
    iterations: np.ndarray
    converged: np.ndarray
    history: np.ndarray | None


class Gains(NamedTuple):
    """A block of a `Scaled` problem on the host: `[B, K, N]`, `[B, K, N]`, `[B, N]` and `[B, K]`.

    Where the problem `has_routes`, `b` is `[B, R, K, N]` and `c` is `[B, R, N]`.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    weights: np.ndarray


class CarrierMethod(abc.ABC):
    """Chooses each subcarrier's owner. Subclasses are frozen dataclasses of their options."""

    name: ClassVar[str]
    needs_key: ClassVar[bool] = False
    #: Whether `assign` takes several relays, resource blocks and mixtures.
    takes_routes: ClassVar[bool] = False

    def check_size(self, sources: int, subcarriers: int) -> None:  # noqa: B027
        """Raise `ValueError` if the method cannot run at this size."""

    @abc.abstractmethod
    def assign(self, protocol: Protocol, problem: Scaled, keys: Any, history: bool) -> Assignment:
        """Owners for a problem with one batch axis. `keys` holds a key a realisation if `needs_key`."""


def host_gains(problem: Scaled) -> Gains:
    return Gains(*(np.asarray(field) for field in problem[:4]))


def in_blocks(assign: Callable[[Gains], Assignment], problem: Scaled) -> Assignment:
    """`assign` on one block after another, so that time and memory for each do not grow with the batch."""
    gains = host_gains(problem)
    batch = len(gains.a)
    size = max(1, BLOCK_GAINS // math.prod(gains.b.shape[1:]))
    # Traced problems arrive unchecked; the caller flags the realisations that hold a NaN.
    with np.errstate(all="ignore"):
        parts = [
            assign(Gains(*(np.ascontiguousarray(field[first : first + size]) for field in gains)))
            for first in range(0, max(batch, 1), size)
        ]
    owner, iterations, converged = (np.concatenate([part[i] for part in parts]) for i in range(3))
    histories = [part.history for part in parts if part.history is not None]
    length = max((history.shape[1] for history in histories), default=0)
    padded = [np.pad(history, ((0, 0), (0, length - history.shape[1])), "edge") for history in histories]
    return Assignment(
        owner.astype(np.int32, copy=False),
        iterations.astype(np.int32, copy=False),
        converged,
        np.concatenate(padded) if padded else None,
    )


def rates(protocol: Protocol, a: np.ndarray, b: np.ndarray, c: np.ndarray, power: Any) -> np.ndarray:
    """ln(1 + SNR) with the source at `power` and the relay at its average.

    If `b` and `c` have a relay axis, their second, the best relay serves, as if each had N / R subcarriers.
    """
    if b.ndim == a.ndim:
        snr = protocol.snr(a * power, b * power, c)
    else:
        direct, relays = a * power, b.shape[1]
        snrs = (protocol.snr(direct, b[:, r] * power, c[:, r] * relays) for r in range(relays))
        snr = functools.reduce(np.maximum, snrs)
    if snr.dtype != np.float32:
        return np.log1p(snr)
    # Most processors run NumPy's float32 log several times as fast as its log1p. The second term restores
    # what rounding 1 + SNR loses.
    total = snr + 1
    lost = total - 1
    np.subtract(snr, lost, out=lost)
    lost /= total
    np.log(total, out=total)
    total += lost
    return total


def average_power_rates(protocol: Protocol, gains: Gains) -> np.ndarray:
    """Every source's weighted rate on every subcarrier, were each to own N / K of them."""
    table = rates(protocol, gains.a, gains.b, gains.c[..., None, :], gains.a.shape[1])
    table *= gains.weights[..., None]
    return table


def equal_power_objective(protocol: Protocol, gains: Gains, owner: np.ndarray) -> np.ndarray:
    batch, sources, subcarriers = gains.a.shape
    rows = owner + sources * np.arange(batch)[:, None]
    counts = np.bincount(rows.ravel()).astype(gains.a.dtype)
    entries = rows * subcarriers + np.arange(subcarriers)
    power = subcarriers / counts.take(rows)
    if gains.b.ndim == gains.a.ndim:
        to_relay = gains.b.take(entries)
    else:
        to_relay = np.take_along_axis(gains.b, owner[:, None, None], 2)[:, :, 0]
    owned = rates(protocol, gains.a.take(entries), to_relay, gains.c, power)
    return (owned * gains.weights.take(rows)).sum(-1)
