"""The Hungarian method for AF as the paper has it: one SciPy assignment a split. Only those are timed."""

import itertools
import time

import numpy as np
from scipy.optimize import linear_sum_assignment

from benchmarks.peers.base import Answer, Instance, Settings, each, snr

# Centring each subcarrier's costs keeps the answer and can shorten the search. Subcarriers are the rows,
# since SciPy takes several times as long on the transpose.
SETTINGS: list[Settings] = [{"centred": False}, {"centred": True}]


@each
def solve(instance: Instance, settings: Settings) -> Answer:
    sources, subcarriers = instance.a.shape
    average = snr("af", sources * instance.a, sources * instance.b, instance.c)
    costs = -instance.weights[:, None] * np.log1p(average)
    if settings["centred"]:
        costs -= costs.min(0)
    best, seconds = 0.0, 0.0
    for split in itertools.combinations_with_replacement(range(sources), subcarriers):
        slots = np.array(split)
        matrix = np.ascontiguousarray(costs[slots].T)
        began = time.perf_counter()
        _, matched = linear_sum_assignment(matrix)
        seconds += time.perf_counter() - began
        chosen = instance._replace(owner=slots[matched])
        best = max(best, chosen.objective("af", *chosen.equal_powers()))
    return Answer(best, seconds)
