"""The whole aDF problem, owners and powers, under any goal and limits, by SCIP. It reports processor time.

The model is convex but for the binary owners z. Each source has its own powers on each subcarrier, switched
by z. Tangents of the perspective z ln(1 + s/z) tighten the relaxation, and cut off no allocation.
Energy efficiency is a ratio, so it takes Dinkelbach's sequence of such models, within one time limit.
"""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import pyscipopt
from pyscipopt import quicksum

import marc_jax as mj
from benchmarks.peers.base import instances
from marc_jax.model.goals import EnergyEfficiency, Goal
from marc_jax.model.rates import BITS_PER_NAT

GAP = 1e-4
TANGENTS = 12
#: A round of Dinkelbach's method need only gain most of what it could.
ROUND_GAP = 0.1
#: Left on, these take most of SCIP's time: seconds even on three sources and four subcarriers.
SETTINGS = {"separating/aggregation/freq": -1, "heuristics/mpec/freq": -1, "nlp/disable": True}

Sense = Literal["minimize", "maximize"]


class Allocation(NamedTuple):
    owner: np.ndarray
    source_power: np.ndarray
    relay_power: np.ndarray


class Outcome(NamedTuple):
    """`bound` is SCIP's own, in the objective's unit, or None if it has none."""

    allocation: Allocation | None
    bound: float | None
    seconds: float
    hit_limit: bool


class Network:
    """The constraints of one realisation, with powers in units of budget / N and rates in summed nats."""

    def __init__(self, problem: mj.Problem) -> None:
        sources, count = problem.sources, problem.subcarriers
        (self.instance,) = instances(problem, np.zeros((1, count)))
        self.source_unit = np.asarray(problem.source_budget, float)[0] / count
        self.relay_unit = float(problem.relay_budget[0]) / count
        self.bits_per_nat = BITS_PER_NAT / count
        self.model = model = pyscipopt.Model()
        model.hideOutput()
        # Processor time, so that a busy machine does not eat into the limit.
        model.setParams(SETTINGS | {"timing/clocktype": 1})
        self.z, self.p, self.q, nats = np.empty((4, sources, count), object)
        for k, n in np.ndindex(sources, count):
            self.z[k, n], self.p[k, n], self.q[k, n], nats[k, n] = self._add_option(k, n)
        for column in self.z.T:
            model.addCons(quicksum(column) == 1)
        *spent, relayed = (self._named(quicksum(row), count) for row in (*self.p, self.q.ravel()))
        self.rates = [self._named(quicksum(row)) for row in nats]
        self.power = quicksum(self.source_unit * np.array(spent, object)) + self.relay_unit * relayed
        self.power_unit = self.source_unit.mean()
        if problem.total_budget is not None:
            model.addCons(self.power / self.power_unit <= float(problem.total_budget[0]) / self.power_unit)
        if problem.min_rate is not None:
            for rate, demand in zip(self.rates, np.asarray(problem.min_rate, float)[0], strict=True):
                model.chgVarLb(rate, demand / self.bits_per_nat)

    def _add_option(self, k: int, n: int) -> tuple[Any, Any, Any, Any]:
        """Source k on subcarrier n: its switch, both powers and its rate.

        The source's power is a part that goes `alone`, and a part that the relay matches up to DF's kink.
        """
        model, count = self.model, self.instance.c.size
        a, b, c = map(float, (self.instance.a[k, n], self.instance.b[k, n], self.instance.c[n]))
        z, alone = model.addVar(vtype="B"), model.addVar(ub=count)
        p, q, snr, gain = 1.0 * alone, pyscipopt.Expr(), a * alone, a
        if b > a and c > 0:
            # The larger of the two nodes' shares is 1, so that no coefficient of a budget is huge.
            source_share, relay_share = min(c / (b - a), 1), min((b - a) / c, 1)
            matched = model.addVar(ub=count)
            p, q = p + source_share * matched, relay_share * matched
            snr, gain = snr + b * source_share * matched, max(a, b * source_share)
            model.addCons(matched <= count * z)
        model.addCons(p <= count * z)
        nats, scale = model.addVar(ub=math.log1p(2 * gain * count)), max(gain, 1)
        level = self._named(snr / scale, 2 * count * gain / scale)
        model.addCons(level <= 2 * count * gain / scale * z)
        model.addCons(nats <= math.log(scale) + pyscipopt.log(1 / scale + level))
        for point in np.geomspace(1 + gain * count, 1, TANGENTS, endpoint=False):
            tangent = (math.log(point) - 1 + 1 / point) * z + scale / point * level
            model.addCons(nats <= tangent)
        return z, p, q, nats

    def _named(self, expression: Any, most: float | None = None) -> Any:
        variable = self.model.addVar(ub=most)
        self.model.addCons(variable == expression)
        return variable

    def weighted_rate(self) -> Any:
        return quicksum(weight * rate for weight, rate in zip(self.instance.weights, self.rates, strict=True))

    def optimise(self, objective: Any, sense: Sense, seconds: float, gap: float, absolute: float) -> Outcome:
        """The bound is in the unit of `objective`."""
        model = self.model
        model.setObjective(objective, sense)
        model.setParams({"limits/time": seconds, "limits/gap": gap, "limits/absgap": absolute})
        model.optimize()
        bound = None if model.isInfinity(abs(model.getDualbound())) else model.getDualbound()
        allocation = self._allocation() if model.getNSols() else None
        return Outcome(allocation, bound, model.getSolvingTime(), model.getStatus() == "timelimit")

    def _allocation(self) -> Allocation:
        values = np.vectorize(self.model.getVal, otypes=[float])(np.stack([self.z, self.p, self.q]))
        owner = values[0].argmax(0)
        p, q = np.maximum(values[1:, owner, np.arange(owner.size)], 0)
        return Allocation(owner, p * self.source_unit[owner], q * self.relay_unit)


def solve(problem: mj.Problem, goal: Goal, seconds: float) -> Outcome:
    """`problem` is a batch of one realisation."""
    network = Network(problem)
    if isinstance(goal, EnergyEfficiency):
        return _dinkelbach(network, goal.circuit_power, seconds)
    if goal.name == "proportional-fair":
        # An absolute gap in the logarithm is a relative one in the geometric mean.
        outcome = network.optimise(_mean_logarithm(network), "maximize", seconds, 0, GAP)
        if outcome.bound is None:
            return outcome
        return outcome._replace(bound=network.bits_per_nat * math.exp(outcome.bound))
    sense: Sense
    if goal.name == "min-power":
        objective, sense, unit = network.power / network.power_unit, "minimize", network.power_unit
    else:
        objective = {"sum-rate": Network.weighted_rate, "max-min": _least_rate}[goal.name](network)
        sense, unit = "maximize", network.bits_per_nat
    outcome = network.optimise(objective, sense, seconds, GAP, 0)
    return outcome._replace(bound=None if outcome.bound is None else unit * outcome.bound)


def _least_rate(network: Network) -> Any:
    least = network.model.addVar()
    for weight, rate in zip(network.instance.weights, network.rates, strict=True):
        network.model.addCons(weight * least <= rate)
    return least


def _mean_logarithm(network: Network) -> Any:
    model, weights, terms = network.model, network.instance.weights, []
    for weight, rate, gains in zip(
        weights, network.rates, network.instance.b + network.instance.a, strict=True
    ):
        if weight > 0:
            most = gains.size * math.log1p(gains.max())
            logarithm = model.addVar(lb=None, ub=math.log(most))
            model.addCons(logarithm <= pyscipopt.log(rate))
            # Tangents up to the rate of the whole band spare SCIP its first rounds of cuts.
            for point in most * np.geomspace(1e-3, 1, 100):
                model.addCons(logarithm <= math.log(point) - 1 + rate / point)
            terms.append(weight / weights.sum() * logarithm)
    return quicksum(terms)


def _dinkelbach(network: Network, circuit_power: float, seconds: float) -> Outcome:
    """Each round raises rate - price · power. Its bound F proves an efficiency of at most price + F / Pc."""
    rate, drawn = network.weighted_rate(), circuit_power + network.power
    price, best, bound, spent = _first_price(network, circuit_power), -math.inf, math.inf, 0.0
    allocation = None
    while True:
        enough = GAP * price * circuit_power
        outcome = network.optimise(rate - price * drawn, "maximize", seconds - spent, ROUND_GAP, enough)
        spent += outcome.seconds
        if outcome.bound is not None:
            bound = min(bound, price + max(outcome.bound, 0) / circuit_power)
        reached = network.model.getVal(rate) / network.model.getVal(drawn) if outcome.allocation else best
        has_gained = reached > best
        if has_gained:
            allocation, best, price = outcome.allocation, reached, reached
        is_closed = bound <= (1 + GAP) * best
        hit_limit = not is_closed and (outcome.hit_limit or spent >= seconds)
        if is_closed or hit_limit or not has_gained:
            return Outcome(
                allocation, network.bits_per_nat * bound if bound < math.inf else None, spent, hit_limit
            )
        network.model.freeTransform()


def _first_price(network: Network, circuit_power: float) -> float:
    """The efficiency of the best direct links at equal powers, which saves the first rounds."""
    instance, levels = network.instance, np.geomspace(1e-3, 1, 16)
    nats = instance.weights[:, None] * np.log1p(levels[:, None, None] * instance.a)
    power = levels * network.source_unit[nats.argmax(1)].sum(-1)
    return float(np.max(nats.max(1).sum(-1) / (circuit_power + power)))
