"""nDF powers by Clarabel, one cone program at a time. Only `solve()` is timed."""

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.peers.base import Answer, Instance, Settings, each, timed
from benchmarks.peers.cone_program import cone_program

SETTINGS: list[Settings] = [
    {"tol": 1e-8, "iterative_refinement_enable": True, "equilibrate_enable": True},
    *(
        {"tol": tol, "iterative_refinement_enable": False, "equilibrate_enable": equilibrate}
        for tol in (1e-5, 1e-4, 3e-4, 1e-3, 3e-3, 1e-2, 3e-2)
        for equilibrate in (True, False)
    ),
]


@each
def solve(instance: Instance, settings: Settings) -> Answer:
    options = clarabel.DefaultSettings()
    options.verbose = False
    options.tol_gap_rel = options.tol_gap_abs = options.tol_feas = settings["tol"]
    options.iterative_refinement_enable = settings["iterative_refinement_enable"]
    options.equilibrate_enable = settings["equilibrate_enable"]
    # With the default step limits, some solves stall far from the optimum.
    options.min_switch_step_length, options.min_terminate_step_length = 1e-3, 1e-6

    program = cone_program(instance)
    solver = clarabel.DefaultSolver(
        sparse.csc_matrix((program.cost.size,) * 2),
        program.cost,
        sparse.csc_matrix(program.matrix),
        program.limits,
        [clarabel.NonnegativeConeT(program.linear)] + [clarabel.ExponentialConeT()] * instance.c.size,
        options,
    )
    result, seconds, cores = timed(solver.solve)
    finished = result.status == clarabel.SolverStatus.Solved
    return Answer(program.objective(np.array(result.x)), seconds, finished, cores)
