"""Joint power allocation: all nodes at once, by prices, with a proof."""

import dataclasses
from typing import ClassVar

from marc_jax.runtime.kernel import PowerMethod
from marc_jax.search.branching import BranchAndBound
from marc_jax.search.goals.branching import GoalPowers


@dataclasses.dataclass(frozen=True)
class Joint(BranchAndBound, PowerMethod):
    """The best powers for given owners, and a bound on every allocation with those owners.

    DF and `direct` are concave, and get one price search, which nearly always solves them. For AF and CF,
    in place of the paper's 50 random starts, the search branches on relay powers until the bound is met. One
    iteration is one node of that tree. It also chooses each subcarrier's relay and protocol.

    Attributes:
        tolerance: the gap at which to stop; `converged` says whether it was reached.
        max_nodes: the cap on iterations.
    """

    name: ClassVar[str] = "joint"
    takes_routes: ClassVar = True

    def for_goals(self) -> GoalPowers:
        return GoalPowers(self.tolerance, self.max_nodes)

    def lane_values(self, sources: int, subcarriers: int) -> int:
        return max(subcarriers, sources * sources)
