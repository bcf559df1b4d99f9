"""The paper's improved greedy carrier allocation (Algorithm 2)."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from marc_jax.methods.carriers.base import (
    Assignment,
    CarrierMethod,
    Gains,
    average_power_rates,
    in_blocks,
    rates,
)
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.validation import check_count
from marc_jax.runtime.threads import stop_if_asked

# A gain below this many roundings of its two sources' totals could be noise, which could cycle.
_ROUNDINGS = 4


@dataclasses.dataclass(frozen=True)
class Greedy(CarrierMethod):
    """The best source on each subcarrier at the average powers, then the best single moves while they help.

    A move gives one subcarrier to another source, and is judged by the objective at equal powers. One
    iteration looks at all N(K - 1) moves and makes the best. The last finds none that helps, so the count is
    the number of moves plus one.

    Attributes:
        max_iterations: the cap. Default: NK, which allows every subcarrier to visit every source.
    """

    name: ClassVar[str] = "greedy"
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)

    def assign(self, protocol: Protocol, problem: Scaled, keys: Any, history: bool) -> Assignment:
        return in_blocks(lambda gains: self._improve(protocol, gains, history), problem)

    def _improve(self, protocol: Protocol, gains: Gains, history: bool) -> Assignment:
        batch, sources, subcarriers = gains.a.shape
        moves = _Moves(protocol, gains)
        iterations, converged = np.zeros(batch, np.int32), np.ones(batch, bool)
        objectives = [moves.totals.sum(-1)]
        live = np.arange(batch)
        for _ in range(self.max_iterations or sources * subcarriers):
            stop_if_asked()
            iterations[live] += 1
            taker, subcarrier, helps = moves.best(live)
            live = live[helps]
            if live.size:
                moves.make(live, taker[helps], subcarrier[helps])
            if history:
                objectives.append(moves.totals.sum(-1))
            if not live.size:
                break
        converged[live] = False
        return Assignment(moves.owner, iterations, converged, np.stack(objectives, -1) if history else None)


class _Moves:
    """A block's assignments, and what each move would add to the objective.

    Moving subcarrier n to source k adds `leave[n] + join[k, n]`: the change in its owner's total, and in
    k's. Both come from a source's rates when it owns m - 1, m and m + 1 subcarriers. The rates for a count
    are kept in slot count mod 3, so a move computes one new row for each of its two sources.
    """

    def __init__(self, protocol: Protocol, gains: Gains) -> None:
        self.protocol, self.gains = protocol, gains
        batch, sources, subcarriers = gains.a.shape
        dtype = gains.a.dtype
        self.owner = _first_best(average_power_rates(protocol, gains))
        self.labels = np.arange(sources, dtype=np.int16)
        owns = (self.owner[:, None] == self.labels[:, None]).astype(dtype)
        self.counts = np.vecdot(owns, owns).astype(np.intp)
        self.slots = np.empty((batch, sources, 3, subcarriers), dtype)
        tables = []
        for counts in (self.counts - 1, self.counts, self.counts + 1):
            tables.append(self._rates(gains.a, gains.b, gains.c, counts))
            self.slots[np.arange(batch)[:, None], self.labels, counts % 3] = tables[-1]
        self.totals, self.join, self.leave = _changes(owns, gains.weights, *tables)

    def best(self, live: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best move's new owner and subcarrier, and whether it helps."""
        _, sources, subcarriers = self.join.shape
        change = self.join.take(live, axis=0)
        change += self.leave.take(live, axis=0)[:, None]
        change = change.reshape(live.size, sources * subcarriers)
        best = change.argmax(-1)
        taker, subcarrier = np.divmod(best, subcarriers)
        at_stake = self.totals[live, taker] + self.totals[live, self.owner[live, subcarrier]]
        noise = _ROUNDINGS * np.finfo(change.dtype).eps * at_stake
        return taker, subcarrier, change[np.arange(live.size), best] > noise

    def make(self, live: np.ndarray, taker: np.ndarray, subcarrier: np.ndarray) -> None:
        _, sources, subcarriers = self.join.shape
        pair = np.stack([self.owner[live, subcarrier], taker], axis=-1)
        rows = live[:, None] * sources + pair
        step = np.array([-1, 1])
        counts = self.counts.take(rows) + step
        self.counts.put(rows, counts)
        self.owner[live, subcarrier] = taker

        a, b = (gain.reshape(-1, subcarriers).take(rows, axis=0) for gain in self.gains[:2])
        slots = self.slots.reshape(-1, subcarriers)
        slots[3 * rows + (counts + step) % 3] = self._rates(a, b, self.gains.c[live], counts + step)
        tables = [slots.take(3 * rows + (counts + shift) % 3, axis=0) for shift in (-1, 0, 1)]
        owns = self.owner[live][:, None] == pair.astype(np.int16)[..., None]
        totals, join, leave = _changes(owns.astype(a.dtype), self.gains.weights.take(rows), *tables)
        self.totals.put(rows, totals)
        self.join.reshape(-1, subcarriers)[rows] = join
        if sources > 2:
            leave += self.leave[live] * ~(owns[:, 0] | owns[:, 1])
        self.leave[live] = leave

    def _rates(self, a: np.ndarray, b: np.ndarray, c: np.ndarray, counts: np.ndarray) -> np.ndarray:
        power = (a.shape[-1] / np.maximum(counts, 1)).astype(a.dtype)
        return rates(self.protocol, a, b, c[:, None], power[..., None])


def _first_best(table: np.ndarray) -> np.ndarray:
    """`table.argmax(1)`, which NumPy would run one subcarrier at a time."""
    best, owner = table[:, 0], np.zeros_like(table[:, 0], np.int16)
    for source in range(1, table.shape[1]):
        np.maximum(owner, (table[:, source] > best) * np.int16(source), out=owner)
        best = np.maximum(best, table[:, source])
    return owner


def _changes(
    owns: np.ndarray, weights: np.ndarray, fewer: np.ndarray, same: np.ndarray, more: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The totals, `join` and `leave` of the sources in `owns`. Overwrites its array arguments."""
    totals = weights * np.vecdot(owns, same)
    # Subtracting before summing keeps the digits that a difference of two totals would lose.
    more += np.vecdot(owns, more - same)[..., None]
    more *= weights[..., None]
    np.subtract(np.vecdot(owns, np.subtract(fewer, same, out=same))[..., None], fewer, out=fewer)
    fewer *= owns
    leave = np.einsum("bk,bkn->bn", weights, fewer)
    # A source cannot take what it already owns.
    owns *= np.finfo(owns.dtype).max / 2
    more -= owns
    return totals, more, leave
