"""The paper's Hungarian carrier allocation (Algorithm 3), without solving each split from scratch."""

import dataclasses
import functools
import math
from typing import Any, ClassVar

import numpy as np

from marc_jax.methods.carriers.base import (
    Assignment,
    CarrierMethod,
    Gains,
    average_power_rates,
    equal_power_objective,
    in_blocks,
    rates,
)
from marc_jax.model.protocols import Protocol
from marc_jax.model.scaling import Scaled
from marc_jax.model.validation import check_count
from marc_jax.runtime.threads import stop_if_asked


@dataclasses.dataclass(frozen=True)
class Hungarian(CarrierMethod):
    """For every split of N into K counts, the best assignment at the average powers; then the best split.

    Splits are compared by the objective at equal powers. One iteration solves and scores one split, so the
    count is always C(N + K - 1, K - 1). The history is the best objective so far, and starts with every
    subcarrier at source 0.

    Attributes:
        max_splits: sizes with more splits than this are refused.
    """

    name: ClassVar[str] = "hungarian"
    max_splits: int = 100_000

    def __post_init__(self) -> None:
        check_count("max_splits", self.max_splits, most=2**31 - 1)

    def check_size(self, sources: int, subcarriers: int) -> None:
        splits = _count_splits(sources, subcarriers)
        if splits > self.max_splits:
            count = f"{splits:,}" if splits < 10**15 else f"about 10^{math.log10(splits):.0f}"
            raise ValueError(
                f"hungarian would try {count} splits of {subcarriers} subcarriers among {sources} sources, "
                f"above max_splits = {self.max_splits:,}; use 'greedy' carriers, or 'dual' for the optimum"
            )

    def assign(self, protocol: Protocol, problem: Scaled, keys: Any, history: bool) -> Assignment:
        _, sources, subcarriers = problem.a.shape
        self.check_size(sources, subcarriers)
        search = _by_sorting if sources == 2 else _by_paths

        def assign_block(gains: Gains) -> Assignment:
            owner, objectives = search(protocol, gains, history)
            best = np.maximum.accumulate(np.stack(objectives[:1] + objectives, -1), -1) if history else None
            splits = np.full(len(owner), _count_splits(sources, subcarriers))
            return Assignment(owner, splits, np.ones(len(owner), bool), best)

        return in_blocks(assign_block, problem)


def _count_splits(sources: int, subcarriers: int) -> int:
    return math.comb(subcarriers + sources - 1, sources - 1)


def _by_sorting(protocol: Protocol, gains: Gains, history: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """Two sources: with m subcarriers, source 1 has the m on which it leads most."""
    subcarriers = gains.c.shape[-1]
    table = average_power_rates(protocol, gains).astype(np.float64)
    order = np.argsort(table[:, 0] - table[:, 1], axis=-1, kind="stable")
    a, b = (np.take_along_axis(gain, order[:, None], -1) for gain in gains[:2])
    c = np.take_along_axis(gains.c, order, -1)

    def total(source: int, first: int, last: int) -> np.ndarray:
        stop_if_asked()
        owned = slice(first, last)
        power = subcarriers / max(last - first, 1)
        owned_rates = rates(protocol, a[:, source, owned], b[:, source, owned], c[:, owned], power)
        return gains.weights[:, source] * owned_rates.sum(-1)

    objectives = [total(1, 0, count) + total(0, count, subcarriers) for count in range(subcarriers + 1)]
    owner = np.empty(order.shape, np.int32)
    np.put_along_axis(owner, order, np.arange(subcarriers) < np.argmax(objectives, axis=0)[:, None], -1)
    return owner, objectives


def _by_paths(protocol: Protocol, gains: Gains, history: bool) -> tuple[np.ndarray, list[np.ndarray]]:
    """Any K: visit the splits so that each differs from the last by one augmenting path."""
    batch, sources, subcarriers = gains.a.shape
    table = average_power_rates(protocol, gains).astype(np.float64)
    # Whole numbers add exactly, so that rounding cannot fake a profitable cycle.
    values = np.rint(np.nan_to_num(table / table.max((1, 2), keepdims=True)) * 2.0**48)
    owner = np.zeros((batch, subcarriers), np.intp)
    best_owner, best = owner.copy(), equal_power_objective(protocol, gains, owner)
    objectives = [best]
    for giver, taker in _tour(sources, subcarriers):
        stop_if_asked()
        _augment(values, owner, giver, taker)
        objective = equal_power_objective(protocol, gains, owner)
        better = objective > best
        best_owner[better] = owner[better]
        best = np.where(better, objective, best)
        if history:
            objectives.append(objective)
    return best_owner, objectives


def _augment(values: np.ndarray, owner: np.ndarray, giver: int, taker: int) -> None:
    """Shift one count from `giver` to `taker` along the cheapest chain of hand-overs (Bellman-Ford)."""
    batch, sources, subcarriers = values.shape
    rows = owner + sources * np.arange(batch)[:, None]
    held = values.take(rows * subcarriers + np.arange(subcarriers))
    row_starts = subcarriers * np.arange(batch * sources).reshape(batch, sources)
    loss = np.full((batch, sources), np.inf)
    loss[:, giver] = 0
    received = np.zeros((batch, sources), np.intp)
    for _ in range(sources - 1):
        offers = (loss.take(rows) + held)[:, None] - values
        cheapest = offers.argmin(-1)
        offer = offers.take(row_starts + cheapest)
        shorter = offer < loss
        if not shorter.any():
            break
        loss, received = np.minimum(offer, loss), np.where(shorter, cheapest, received)
    live, source = np.arange(batch), np.full(batch, taker)
    for _ in range(sources - 1):
        subcarrier = received[live, source]
        previous = owner[live, subcarrier]
        owner[live, subcarrier] = source
        live, source = live[previous != giver], previous[previous != giver]
        if not live.size:
            break


@functools.lru_cache(maxsize=4)
def _tour(sources: int, subcarriers: int) -> np.ndarray:
    """(giver, taker) steps from (N, 0, ..., 0) through every split to (0, ..., 0, N): a reflected Gray code.

    As the last source's count rises, the others walk their own tour forwards and backwards in turn.
    """
    tours = dict.fromkeys(range(subcarriers + 1), np.empty((0, 2), np.int16))
    for last in range(1, sources):
        shorter, tours = tours, {}
        for total in range(subcarriers + 1) if last < sources - 1 else [subcarriers]:
            steps = []
            for count in range(total):
                others, backwards = shorter[total - count], count % 2
                steps.append(others[::-1, ::-1] if backwards else others)
                steps.append(np.array([[0 if backwards else last - 1, last]], np.int16))
            tours[total] = np.concatenate(steps) if steps else shorter[0]
    return tours[subcarriers]
