"""What each of `Greedy`'s moves would add to the objective at equal powers, kept up to date."""

import abc

import numpy as np

from marc_jax.methods.carriers.base import Gains, average_power_rates, rates
from marc_jax.model.protocols import Protocol

# A gain below this many roundings of its two sources' totals could be noise, which could cycle.
_ROUNDINGS = 4


class Moves(abc.ABC):
    """Some realisations' owners, one for each resource block, and each source's part of the objective.

    Moving block n to source k adds `leave[n] + join[k, n]`: the change in its owner's total, and in k's.
    """

    owner: np.ndarray
    totals: np.ndarray
    join: np.ndarray
    leave: np.ndarray

    def best(self, live: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The best move's new owner and block, and whether it helps."""
        _, sources, blocks = self.join.shape
        change = self.join.take(live, axis=0)
        change += self.leave.take(live, axis=0)[:, None]
        change = change.reshape(live.size, sources * blocks)
        best = change.argmax(-1)
        taker, block = np.divmod(best, blocks)
        at_stake = self.totals[live, taker] + self.totals[live, self.owner[live, block]]
        noise = _ROUNDINGS * np.finfo(change.dtype).eps * at_stake
        return taker, block, change[np.arange(live.size), best] > noise

    @abc.abstractmethod
    def make(self, live: np.ndarray, taker: np.ndarray, block: np.ndarray, /) -> None:
        """In each realisation of `live`, give one block to its `taker`."""


class SubcarrierMoves(Moves):
    """Moves of single subcarriers, with one relay.

    They need a source's rates when it owns m - 1, m and m + 1 subcarriers. The rates for a count are kept in
    slot count mod 3, so a move computes one new row for each of its two sources.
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
        return rates(self.protocol, a, b, c[:, None], _equal_power(a, counts))


class BlockMoves(Moves):
    """Moves of whole resource blocks, for gains with a relay axis.

    A source's rates, summed over each block, are needed with one block less, as it is, and with one more.
    A short last block changes the count by less, so its moves need a fourth row.
    """

    def __init__(self, protocol: Protocol, gains: Gains, size: int) -> None:
        self.protocol, self.gains, self.size = protocol, gains, size
        batch, sources, subcarriers = gains.a.shape
        self.starts = np.arange(0, subcarriers, size)
        self.lengths = np.diff(self.starts, append=subcarriers)
        self.owner = _first_best(self._block_sums(average_power_rates(protocol, gains)))
        everyone = np.broadcast_to(np.arange(sources), (batch, sources))
        self.totals, self.join, self.leave = self._changes_of(np.arange(batch), everyone)

    def make(self, live: np.ndarray, taker: np.ndarray, block: np.ndarray) -> None:
        pair = np.stack([self.owner[live, block], taker], axis=-1)
        self.owner[live, block] = taker
        rows = live[:, None], pair
        self.totals[rows], self.join[rows], leave = self._changes_of(live, pair)
        is_theirs = (self.owner[live][:, None] == pair[..., None]).any(1)
        self.leave[live] = np.where(is_theirs, leave, self.leave[live])

    def _changes_of(self, live: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """`_changes` for `sources`, which has a row for each realisation in `live`."""
        rows = live[:, None], sources
        a, weights, c = self.gains.a[rows], self.gains.weights[rows], self.gains.c[live, :, None]
        b = self.gains.b.swapaxes(1, 2)[rows].swapaxes(1, 2)
        owns = self.owner[live][:, None] == sources[..., None]
        counts, last = owns @ self.lengths, self.lengths[-1]

        def table(step: np.ndarray | int) -> np.ndarray:
            return self._block_sums(rates(self.protocol, a, b, c, _equal_power(a, counts + step)))

        same = table(0)
        totals, join, leave = _changes(
            owns.astype(a.dtype), weights, table(-self.size), same.copy(), table(self.size)
        )
        if last < self.size:
            # The last block's owner can only lose it, and the others can only gain it.
            moved = table(np.where(owns[..., -1], -last, last))
            _, join_last, leave_last = _changes(owns.astype(a.dtype), weights, moved.copy(), same, moved)
            join[..., -1], leave[..., -1] = join_last[..., -1], leave_last[..., -1]
        return totals, join, leave

    def _block_sums(self, table: np.ndarray) -> np.ndarray:
        return table if self.size == 1 else np.add.reduceat(table, self.starts, axis=-1)


def _equal_power(gain: np.ndarray, counts: np.ndarray) -> np.ndarray:
    return (gain.shape[-1] / np.maximum(counts, 1)).astype(gain.dtype)[..., None]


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
