"""What is proven of every allocation, against which `marc-jax solve` holds the chosen method."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from marc_jax.model.goals import Goal
from marc_jax.model.problem import Problem, Solution
from marc_jax.solve import solve


class Proof(NamedTuple):
    """For each realisation: the goal's bound, and whether the demands surely cannot or surely can be met."""

    bound: np.ndarray
    is_infeasible: np.ndarray
    is_feasible: np.ndarray

    def bound_on(self, solution: Solution) -> np.ndarray:
        """A demand met only within the leeway may be proven out of reach, and then any bound holds."""
        return np.where(self.is_infeasible, np.asarray(solution.objective), self.bound)


def proof_in(solution: Solution, goal: Goal) -> Proof | None:
    bound = solution.lower_bound if goal.minimises else solution.upper_bound
    if bound is None:
        return None
    return Proof(np.asarray(bound), np.asarray(solution.proven_infeasible), np.asarray(solution.feasible))


def proof_by_dual(
    problem: Problem, protocol: str, goal: Goal, devices: Sequence[Any], progress: Callable[[int], object]
) -> Proof | None:
    return proof_in(solve(problem, protocol, goal=goal, devices=devices, progress=progress), goal)
