"""One realisation as the peers see it, and the model in plain float64 NumPy to score their answers."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import marc_jax as mj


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

    def equal_powers(self) -> tuple[np.ndarray, np.ndarray]:
        return self.c.size / np.bincount(self.owner)[self.owner], np.ones(self.c.size)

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


#: A peer, set up for one size and one choice of its settings.
Solver = Callable[[Instance], Answer]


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
