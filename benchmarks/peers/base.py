"""One realisation as the peers see it, and the model in plain float64 NumPy to score their answers."""

import time
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

import marc_jax as mj

Settings = dict[str, Any]
T = TypeVar("T")


class Instance(NamedTuple):
    """Gains scaled so that every budget is N, as our own solvers have them, and the given owners."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    weights: np.ndarray
    owner: np.ndarray

    def owned(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The owner's a and b, c, and the owner's weight, on each subcarrier."""
        columns = np.arange(self.c.size)
        return self.a[self.owner, columns], self.b[self.owner, columns], self.c, self.weights[self.owner]

    def ownership(self) -> np.ndarray:
        return (self.owner == np.arange(self.weights.size)[:, None]).astype(float)

    def shares(self) -> np.ndarray:
        """How many subcarriers each source owns."""
        return np.bincount(self.owner, minlength=self.weights.size)

    def relative_weights(self) -> np.ndarray:
        """The owners' weights with a mean of 1, so that a peer's tolerances do not depend on their unit."""
        weights = self.weights[self.owner]
        return weights / (weights.mean() or 1)

    def equal_powers(self) -> tuple[np.ndarray, np.ndarray]:
        return self.c.size / self.shares()[self.owner], np.ones(self.c.size)

    def objective(self, protocol: str, p: np.ndarray, q: np.ndarray) -> float:
        """In bit/s/Hz, after cutting any excess over a budget, which a loose tolerance may leave."""
        a, b, c, w = self.owned()
        p, q = np.maximum(p, 0), np.maximum(q, 0)
        p = p / np.maximum(np.bincount(self.owner, p) / c.size, 1)[self.owner]
        q = q / max(q.mean(), 1)
        return float((w * np.log2(1 + snr(protocol, a * p, b * p, c * q))).mean() / 2)


class Answer(NamedTuple):
    objective: float
    seconds: float
    finished: bool = True
    cores: float = 1.0


def each(
    solve_one: Callable[[Instance, Settings], Answer],
) -> Callable[[Sequence[Instance], Settings], list[Answer]]:
    """A peer's `solve`, from a function of one realisation."""
    return lambda instances, settings: [solve_one(one, settings) for one in instances]


def timed(work: Callable[[], T]) -> tuple[T, float, float]:
    """The result of `work`, its seconds, and the cores that it kept busy."""
    cpu_began, began = time.process_time(), time.perf_counter()
    result = work()
    seconds = time.perf_counter() - began
    return result, seconds, (time.process_time() - cpu_began) / seconds


def snr(protocol: str, A: np.ndarray, B: np.ndarray, C: np.ndarray) -> np.ndarray:
    return A + B * C / (B + C + 1) if protocol == "af" else np.minimum(A + C, B)


def instances(problem: mj.Problem, owner: np.ndarray) -> list[Instance]:
    def wide(array: object) -> np.ndarray:
        return np.asarray(array, np.float64)

    source_power = wide(problem.source_budget)[..., None] / problem.subcarriers
    relay_power = wide(problem.relay_budget)[..., None] / problem.subcarriers
    a, b = wide(problem.gain_sd) * source_power, wide(problem.gain_sr) * source_power
    fields = (a, b, wide(problem.gain_rd) * relay_power, wide(problem.weights), np.asarray(owner, np.intp))
    return [Instance(*one) for one in zip(*fields, strict=True)]
