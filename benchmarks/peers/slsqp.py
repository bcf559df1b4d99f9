"""AF powers by SciPy's SLSQP, with the exact gradient and constraint Jacobian."""

from functools import partial

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import minimize

from benchmarks.peers.base import Answer, Instance, Settings, each, timed

# SLSQP's first Hessian is the identity, so the objective's scale decides how many steps it needs.
SETTINGS: list[Settings] = [
    {"ftol": 1e-5, "scale": 4},
    {"ftol": 1e-2, "scale": 4},
    {"ftol": 1e-2, "scale": 10},
]


@each
def solve(instance: Instance, settings: Settings) -> Answer:
    scale, subcarriers = settings["scale"], instance.c.size
    a, b, c, w = instance.owned()
    spending = block_diag(instance.ownership(), np.ones(subcarriers))

    def loss(x: np.ndarray) -> tuple[float, np.ndarray]:
        p, q = x.reshape(2, subcarriers)
        B, C = b * p, c * q
        noise = B + C + 1
        total = 1 + a * p + B * C / noise
        slopes = np.stack([a + b * C * (C + 1) / noise**2, c * B * (B + 1) / noise**2]) * w / total
        return -scale * w @ np.log(total), -scale * slopes.ravel()

    search = partial(
        minimize,
        loss,
        np.concatenate(instance.equal_powers()),
        jac=True,
        method="SLSQP",
        bounds=[(0, None)] * (2 * subcarriers),
        constraints={
            "type": "ineq",
            "fun": lambda x: subcarriers - spending @ x,
            "jac": lambda x: -spending,
        },
        options={"ftol": scale * settings["ftol"], "maxiter": 500},
    )
    result, seconds, cores = timed(search)
    return Answer(
        instance.objective("af", *result.x.reshape(2, subcarriers)), seconds, bool(result.success), cores
    )
