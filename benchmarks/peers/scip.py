"""The whole nDF problem, owners and powers, by SCIP to a gap of 1e-4. The time is the solver's own figure.

Each source has its own powers on each subcarrier, switched by a binary z. Tangents of the perspective
z ln(1 + s/z) are given in advance: they tighten the relaxation, and cut off no allocation.
"""

import numpy as np
import pyscipopt

from benchmarks.peers.base import Answer, Instance, Settings, each

GAP = 1e-4
TIME_LIMIT = 20.0
SETTINGS: list[Settings] = [{"tangents": count} for count in (12, 24, 48)]


@each
def solve(instance: Instance, settings: Settings) -> Answer:
    sources, subcarriers = instance.a.shape
    model = pyscipopt.Model()
    model.hideOutput()
    model.setParams({"limits/gap": GAP, "limits/time": TIME_LIMIT})
    z, p, q, t = np.empty((4, sources, subcarriers), object)
    for k, n in np.ndindex(sources, subcarriers):
        a, b, c = map(float, (instance.a[k, n], instance.b[k, n], instance.c[n]))
        z[k, n] = model.addVar(vtype="B")
        p[k, n], q[k, n] = model.addVar(ub=subcarriers), model.addVar(ub=subcarriers * (b > a))
        t[k, n], snr = model.addVar(), model.addVar(ub=b * subcarriers)
        model.addCons(snr == min(a, b) * p[k, n] + c * q[k, n])
        model.addCons(c * q[k, n] <= max(b - a, 0) * p[k, n])
        model.addCons(p[k, n] <= subcarriers * z[k, n])
        model.addCons(snr <= b * subcarriers * z[k, n])
        model.addCons(t[k, n] <= pyscipopt.log(1 + snr))
        for point in np.geomspace(1, 1 + 2 * sources * b, settings["tangents"]):
            model.addCons(t[k, n] <= (np.log(point) - 1 + 1 / point) * z[k, n] + snr / point)
    for column in z.T:
        model.addCons(pyscipopt.quicksum(column) == 1)
    for powers in (*p, q.ravel()):
        model.addCons(pyscipopt.quicksum(powers) <= subcarriers)
    model.setObjective(pyscipopt.quicksum((instance.weights[:, None] * t).ravel()), "maximize")
    model.optimize()
    seconds, finished = model.getSolvingTime(), model.getStatus() in ("optimal", "gaplimit")
    if not model.getNSols():
        return Answer(0.0, seconds, False)
    shares, source_power, relay_power = np.vectorize(model.getVal, otypes=[float])(np.stack([z, p, q]))
    chosen = instance._replace(owner=shares.argmax(0))
    return Answer(chosen.objective("ndf", source_power.sum(0), relay_power.sum(0)), seconds, finished)
