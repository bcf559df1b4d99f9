"""nDF powers as an exponential-cone program, for the conic peers.

Relay power beyond (b - a)p/c is wasted, so capping it there removes the minimum from the rate, and removes
the relay's variable wherever it cannot help. Powers and SNRs are measured against their values at equal
powers: in a cell they span many decades, which would otherwise double the iterations.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from benchmarks.peers.base import Instance


class ConeProgram(NamedTuple):
    """Minimise `cost` x, with `limits` - `matrix` x non-negative in `linear` rows, then in N cones.

    The variables are the source powers, the rates, and the relay powers on the subcarriers in `relayed`.
    """

    instance: Instance
    cost: np.ndarray
    matrix: sparse.csr_array
    limits: np.ndarray
    linear: int
    relayed: np.ndarray
    source_unit: np.ndarray
    relay_unit: np.ndarray

    def objective(self, x: np.ndarray) -> float:
        size = self.source_unit.size
        relay_power = np.zeros(size)
        relay_power[self.relayed] = x[2 * size :]
        return self.instance.objective("ndf", x[:size] * self.source_unit, relay_power * self.relay_unit)


def cone_program(instance: Instance, relayed: np.ndarray | None = None) -> ConeProgram:
    """`relayed` marks where the relay has a variable. It must cover `can_help`, which is the default."""
    a, b, c, _ = instance.owned()
    sources, size = instance.a.shape
    helps = can_help(instance)
    relayed = np.flatnonzero(helps if relayed is None else relayed)
    source_unit = instance.equal_powers()[0]
    useful = np.divide((b - a) * source_unit, c, out=np.ones(size), where=helps)
    relay_unit = np.minimum(useful, 1) * helps
    own_snr, relay_snr = np.minimum(a, b) * source_unit, c * relay_unit
    level = 1 + own_snr + relay_snr

    p, t, q = np.arange(size), size + np.arange(size), 2 * size + np.arange(relayed.size)
    caps, floors = sources + 1 + p, sources + 1 + size + np.arange(relayed.size)
    linear = sources + 1 + size + relayed.size
    cones = linear + 3 * p
    entries = [
        (instance.owner, p, 1.0),
        (sources, q, relay_unit[relayed]),
        (caps, p, -1.0),
        (caps[relayed], q, np.minimum(1, 1 / useful[relayed])),
        (floors, q, -1.0),
        (cones, t, -1.0),
        (cones + 2, p, -own_snr / level),
        (cones[relayed] + 2, q, -(relay_snr / level)[relayed]),
    ]
    rows, columns, values = map(np.concatenate, zip(*(np.broadcast_arrays(*e) for e in entries), strict=True))
    matrix = sparse.csr_array((values, (rows, columns)), shape=(linear + 3 * size, 2 * size + q.size))
    matrix.eliminate_zeros()

    limits, cost = np.zeros(matrix.shape[0]), np.zeros(matrix.shape[1])
    limits[:sources], limits[sources] = np.maximum(instance.shares(), 1), size
    limits[cones + 1], limits[cones + 2] = 1, 1 / level
    cost[t] = -instance.relative_weights()
    return ConeProgram(instance, cost, matrix, limits, linear, relayed, source_unit, relay_unit)


def can_help(instance: Instance) -> np.ndarray:
    a, b, c, _ = instance.owned()
    return (b > a) & (c > 0)
