"""nDF powers by Moreau's batch interface, on the CPU. The time is the solver's own figure.

A batch shares one sparsity pattern, and the pattern follows the owners. So a whole batch keeps every core
busy but carries explicit zeros, while batches of one carry none. The settings try both.
"""

from collections.abc import Sequence

import moreau
import numpy as np

from benchmarks.peers.base import Answer, Instance, Settings, timed
from benchmarks.peers.cone_program import can_help, cone_program

SETTINGS: list[Settings] = [
    {"tol": 1e-8, "equilibrate_enable": True, "whole_batch": True},
    *(
        {"tol": tol, "equilibrate_enable": equilibrate, "whole_batch": whole_batch}
        for tol in (1e-4, 1e-3, 3e-3, 1e-2)
        for equilibrate in (True, False)
        for whole_batch in (True, False)
    ),
]


def solve(instances: Sequence[Instance], settings: Settings) -> list[Answer]:
    batches = [instances] if settings["whole_batch"] else [[one] for one in instances]
    return [answer for batch in batches for answer in _solve_batch(batch, settings)]


def _solve_batch(instances: Sequence[Instance], settings: Settings) -> list[Answer]:
    instances = [_aligned(one) for one in instances]
    relayed = np.any([can_help(one) for one in instances], axis=0)
    programs = [cone_program(one, relayed) for one in instances]
    pattern = sum((abs(program.matrix) for program in programs[1:]), abs(programs[0].matrix))
    pattern.sort_indices()
    rows, variables = pattern.shape
    tol = settings["tol"]
    options = moreau.IPMSettings(
        tol_gap_abs=tol,
        tol_gap_rel=tol,
        tol_feas=tol,
        equilibrate_enable=settings["equilibrate_enable"],
        direct_solve_method="qdldl",
    )
    solver = moreau.CompiledSolver(
        n=variables,
        m=rows,
        P_row_offsets=np.zeros(variables + 1, np.int64),
        P_col_indices=np.zeros(0, np.int64),
        A_row_offsets=pattern.indptr,
        A_col_indices=pattern.indices,
        cones=moreau.Cones(num_nonneg_cones=programs[0].linear, num_exp_cones=relayed.size),
        settings=moreau.Settings(solver="ipm", device="cpu", batch_size=len(programs), ipm_settings=options),
    )
    entries = pattern.nonzero()
    solver.setup(np.zeros((len(programs), 0)), np.stack([program.matrix[entries] for program in programs]))
    costs, limits = np.stack([one.cost for one in programs]), np.stack([one.limits for one in programs])
    result, _, cores = timed(lambda: solver.solve(costs, limits))
    info = solver.info
    assert info is not None
    seconds = info.solve_time / len(programs)
    return [
        Answer(program.objective(x), seconds, status == moreau.SolverStatus.Solved, cores)
        for program, x, status in zip(programs, result.x, info.status, strict=True)
    ]


def _aligned(instance: Instance) -> Instance:
    """The same problem, relabelled so that the patterns of different draws overlap as far as they can."""
    sources = np.argsort(-instance.shares(), kind="stable")
    owner = np.argsort(sources)[instance.owner]
    order = np.lexsort((can_help(instance), owner))
    a, b = instance.a[sources][:, order], instance.b[sources][:, order]
    return Instance(a, b, instance.c[order], instance.weights[sources], owner[order])
