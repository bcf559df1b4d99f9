"""The optimum with a proof of how close it is."""

import dataclasses
from typing import ClassVar

from marc_jax.search.branching import BranchAndBound
from marc_jax.search.effort import LEAST_COUNTED_SOURCES
from marc_jax.search.goals.branching import GoalSearch


@dataclasses.dataclass(frozen=True)
class Dual(BranchAndBound):
    """Owners and powers from the prices of the budgets, and a bound that no allocation exceeds.

    One iteration is one node of a branch-and-bound tree: a price search, the counting bound, a rounding to
    owners, and the best powers for them. Large problems usually need only the first.

    Attributes:
        tolerance: the gap at which to stop; `converged` says whether it was reached. Float32 cannot prove
            a gap much below 1e-5, nor float64 one below 1e-9.
        max_nodes: the cap on iterations for each realisation. With many sources a node gains little, so the
            search stops sooner, and raising this also makes it more patient. The bound holds in any case.
    """

    name: ClassVar[str] = "dual"
    takes_routes: ClassVar = True

    def for_goals(self) -> GoalSearch:
        return GoalSearch(self.tolerance, self.max_nodes)

    def lane_values(self, sources: int, subcarriers: int) -> int:
        if sources < LEAST_COUNTED_SOURCES:
            return sources * max(subcarriers, sources)
        return 2 * sources * subcarriers + (5 * sources) ** 2

    def is_uneven(self, sources: int) -> bool:
        return sources >= LEAST_COUNTED_SOURCES
