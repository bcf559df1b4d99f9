"""AF powers by IPOPT through CasADi: exact sparse first and second derivatives, built once."""

import time
from typing import Any

import casadi
import numpy as np

from benchmarks.peers.base import Answer, Instance, Solver

SETTINGS = [
    {"tol": tol, **barrier}
    for tol in (1e-8, 1e-4, 1e-3, 1e-2)
    for barrier in ({"mu_strategy": "adaptive"}, {"mu_init": 0.1}, {"mu_init": 1e-3})
]


def build(sources: int, subcarriers: int, settings: dict[str, Any]) -> Solver:
    p, q, a, b, c, w = (casadi.SX.sym(name, subcarriers) for name in "pqabcw")
    owns = casadi.SX.sym("owns", subcarriers, sources)
    A, B, C = a * p, b * p, c * q
    model = {
        "x": casadi.vertcat(p, q),
        "p": casadi.vertcat(a, b, c, w, casadi.vec(owns)),
        "f": -casadi.dot(w, casadi.log(1 + A + B * C / (B + C + 1))),
        "g": casadi.vertcat(casadi.mtimes(owns.T, p), casadi.sum1(q)),
    }
    # The other two tests would otherwise override a loose `tol`.
    limits = {"compl_inf_tol": max(settings["tol"], 1e-4), "constr_viol_tol": max(settings["tol"], 1e-4)}
    options = {"print_level": 0, "sb": "yes", "jac_d_constant": "yes", **limits, **settings}
    solver = casadi.nlpsol("af", "ipopt", model, {"print_time": False, "ipopt": options})

    def solve(instance: Instance) -> Answer:
        start = casadi.DM(np.concatenate(instance.equal_powers()))
        data = casadi.DM(np.concatenate([*instance.owned(), instance.ownership().ravel()]))
        began = time.perf_counter()
        result = solver(x0=start, p=data, lbx=0, ubg=subcarriers)
        seconds = time.perf_counter() - began
        powers = np.array(result["x"]).reshape(2, subcarriers)
        return Answer(instance.objective("af", *powers), seconds, solver.stats()["success"])

    return solve
