"""AF powers by IPOPT through CasADi, with exact sparse first and second derivatives.

The model is built anew for each realisation, untimed, so that the budgets' Jacobian holds only the owners'
entries. Source powers are measured against equal powers.
"""

import casadi
import numpy as np

from benchmarks.peers.base import Answer, Instance, Settings, each, timed

SETTINGS: list[Settings] = [
    {"tol": 1e-8, "mu_strategy": "adaptive"},
    *({"tol": tol, "mu_strategy": "adaptive"} for tol in (1e-4, 1e-2)),
    *({"tol": tol, "mu_init": mu} for tol in (1e-5, 1e-4, 1e-3, 3e-3, 1e-2, 3e-2) for mu in (1e-2, 1e-4)),
]
_FIXED = {
    "print_level": 0,
    "sb": "yes",
    "jac_c_constant": "yes",
    "jac_d_constant": "yes",
    # The linear systems are small and well scaled, so MUMPS's safeguards and other orderings only add time.
    "mumps_permuting_scaling": 0,
    "mumps_scaling": 0,
    "mumps_pivot_order": 0,
    "min_refinement_steps": 0,
    "fast_step_computation": "yes",
}


@each
def solve(instance: Instance, settings: Settings) -> Answer:
    a, b, c, _ = instance.owned()
    unit, shares = instance.equal_powers()[0], instance.shares()
    p, q = casadi.SX.sym("p", c.size), casadi.SX.sym("q", c.size)
    A, B, C = p * (a * unit), p * (b * unit), q * c
    owns = casadi.sparsify(casadi.DM(instance.ownership()[shares > 0]))
    model = {
        "x": casadi.vertcat(p, q),
        "f": -casadi.dot(instance.relative_weights(), casadi.log(1 + A + B * C / (B + C + 1))),
        "g": casadi.vertcat(casadi.mtimes(owns, p), casadi.sum1(q)),
    }
    # The other two tests would otherwise override a loose `tol`.
    limits = {"compl_inf_tol": max(settings["tol"], 1e-4), "constr_viol_tol": max(settings["tol"], 1e-4)}
    options: Settings = {"print_time": False, "calc_lam_p": False, "ipopt": _FIXED | limits | settings}
    solver = casadi.nlpsol("af", "ipopt", model, options)
    # More power never lowers an AF rate, so the budgets can be equalities, which need no slacks.
    budgets = casadi.DM(np.append(shares[shares > 0], c.size).astype(float))
    result, seconds, cores = timed(lambda: solver(x0=1, lbx=0, lbg=budgets, ubg=budgets))
    source_power, relay_power = np.array(result["x"]).reshape(2, -1)
    objective = instance.objective("af", source_power * unit, relay_power)
    return Answer(objective, seconds, solver.stats()["success"], cores)
