"""The paper's improved greedy carrier allocation (Algorithm 2)."""

import dataclasses
from typing import Any, ClassVar

import numpy as np

from marc_jax.methods.carriers.base import Assignment, CarrierMethod, Gains, in_blocks
from marc_jax.methods.carriers.moves import BlockMoves, Moves, SubcarrierMoves
from marc_jax.model.protocols import Protocol
from marc_jax.model.resource_blocks import over_subcarriers
from marc_jax.model.scaling import Scaled
from marc_jax.model.validation import check_count
from marc_jax.runtime.threads import stop_if_asked


@dataclasses.dataclass(frozen=True)
class Greedy(CarrierMethod):
    """The best source on each subcarrier at the average powers, then the best single moves while they help.

    A move gives one subcarrier to another source, and is judged by the objective at equal powers. One
    iteration looks at all N(K - 1) moves and makes the best. The last finds none that helps, so the count is
    the number of moves plus one.

    With resource blocks, whole blocks move. Each subcarrier is judged by its best relay and protocol, as if
    the R relays each spread their budget over N / R subcarriers.

    Attributes:
        max_iterations: the cap. Default: NK, which allows every subcarrier to visit every source. With
            blocks, their number stands for N.
    """

    name: ClassVar[str] = "greedy"
    takes_routes: ClassVar[bool] = True
    max_iterations: int | None = None

    def __post_init__(self) -> None:
        if self.max_iterations is not None:
            check_count("max_iterations", self.max_iterations)

    def assign(self, protocol: Protocol, problem: Scaled, keys: Any, history: bool) -> Assignment:
        size = problem.block_size

        def improve(gains: Gains) -> Assignment:
            moves = (
                BlockMoves(protocol, gains, size) if problem.has_routes else SubcarrierMoves(protocol, gains)
            )
            return self._improve(moves, history)

        chosen = in_blocks(improve, problem)
        return chosen._replace(owner=over_subcarriers(chosen.owner, size, problem.a.shape[-1]))

    def _improve(self, moves: Moves, history: bool) -> Assignment:
        batch, sources, blocks = moves.join.shape
        iterations, converged = np.zeros(batch, np.int32), np.ones(batch, bool)
        objectives = [moves.totals.sum(-1)]
        live = np.arange(batch)
        for _ in range(self.max_iterations or sources * blocks):
            stop_if_asked()
            iterations[live] += 1
            taker, block, helps = moves.best(live)
            live = live[helps]
            if live.size:
                moves.make(live, taker[helps], block[helps])
            if history:
                objectives.append(moves.totals.sum(-1))
            if not live.size:
                break
        converged[live] = False
        return Assignment(moves.owner, iterations, converged, np.stack(objectives, -1) if history else None)
