"""nDF powers by Clarabel, as an exponential-cone program. The time is the solver's own figure.

Relay power beyond (b - a)p/c is wasted, so capping it there removes the minimum from the rate, and removes
the relay's variable wherever b ≤ a.
"""

from typing import Any

import clarabel
import numpy as np
from scipy import sparse

from benchmarks.peers.base import Answer, Instance, Solver

SETTINGS = [
    {"tol_gap_rel": tol, "tol_gap_abs": tol, "tol_feas": tol, "iterative_refinement_enable": refine}
    # With the default step limits, one solve in twelve stalls far from the optimum.
    | {"min_switch_step_length": 1e-3, "min_terminate_step_length": 1e-6, "equilibrate_enable": equilibrate}
    for tol in (1e-8, 1e-5, 1e-4, 1e-3)
    for refine in (True, False)
    for equilibrate in (True, False)
]


def build(sources: int, subcarriers: int, settings: dict[str, Any]) -> Solver:
    options = clarabel.DefaultSettings()
    for name, value in {"verbose": False, **settings}.items():
        setattr(options, name, value)

    def solve(instance: Instance) -> Answer:
        a, b, c, w = instance.owned()
        helped = b > a
        # The variables are the source powers, the rates, and the relay powers that can help.
        variables = sparse.eye_array(2 * subcarriers + helped.sum(), format="csr")
        p, t, q = (
            variables[:subcarriers],
            variables[subcarriers : 2 * subcarriers],
            variables[2 * subcarriers :],
        )
        placed = sparse.eye_array(subcarriers, format="csc")[:, helped]
        times = sparse.diags_array
        non_negative = sparse.vstack(
            [
                -sparse.csr_array(instance.ownership()) @ p,
                -sparse.csr_array(np.ones((1, helped.sum()))) @ q,
                p[~helped],
                q,
                times((b - a)[helped]) @ p[helped] - times(c[helped]) @ q,
            ]
        )
        snr = times(np.minimum(a, b)) @ p + times(c) @ placed @ q
        in_triples = np.arange(3 * subcarriers).reshape(3, -1).T.ravel()
        exponential = sparse.vstack([t, 0 * t, snr], format="csr")[in_triples]
        rows = sparse.csc_matrix(-sparse.vstack([non_negative, exponential]))
        rows.eliminate_zeros()
        budgets = np.where(np.arange(non_negative.shape[0]) <= sources, subcarriers, 0.0)
        result = clarabel.DefaultSolver(
            sparse.csc_matrix(variables.shape),
            -w @ t,
            rows,
            np.concatenate([budgets, np.tile([0, 1, 1], subcarriers)]),
            [clarabel.NonnegativeConeT(budgets.size)] + [clarabel.ExponentialConeT()] * subcarriers,
            options,
        ).solve()
        x = np.array(result.x)
        finished = result.status == clarabel.SolverStatus.Solved
        return Answer(instance.objective("ndf", p @ x, placed @ q @ x), result.solve_time, finished)

    return solve
