"""Each goal's time over the plain sum rate's, and SCIP's answers beside ours."""

import statistics
from typing import Any

from benchmarks import plan

Record = dict[str, Any]

#: Rounding in float64, by which a peer's objective may pass a true bound.
ROUNDING = 1e-9
#: Missing a limit by some share can buy many times that share of the objective, above all of the least power.
WORTH_OF_EXCESS = 100


def costs(goals: dict[str, Record]) -> list[Record]:
    def time_ratio(record: Record) -> float:
        return goals[f"{record['set']}-{record['protocol']}-sum-rate"]["per_second"] / record["per_second"]

    return [
        {name: value for name, value in record.items() if not isinstance(value, list)}
        | {"time_ratio": time_ratio(record)}
        for record in goals.values()
    ]


def races(goals: dict[str, Record], peers: dict[str, Record]) -> list[Record]:
    return [_race(goals[key], peer) for key, peer in peers.items() if key in goals]


def _race(ours: Record, peer: Record) -> Record:
    """SCIP's gap is a mean over its feasible answers, and the ratio over those where ours is feasible too."""
    draws = peer["draws"]
    found = [draw for draw in draws if draw["objective"] is not None]
    feasible = {index: draw for index, draw in enumerate(draws) if draw.get("feasible")}
    objectives = ours["objectives"]
    return {
        "set": ours["set"],
        "task": ours["task"],
        "draws": len(draws),
        "time_limit": peer["time_limit"],
        "our_seconds": 1 / ours["per_second"],
        "seconds": _mean([draw["seconds"] for draw in draws]),
        "objective_ratio": _mean(
            [x["objective"] / objectives[i] for i, x in feasible.items() if objectives[i]]
        ),
        "gap": _mean([_gap(draw["objective"], draw["bound"]) for draw in feasible.values()]),
        "hit_limit": sum(draw["hit_limit"] for draw in draws),
        "found_nothing": len(draws) - len(found),
        "infeasible": len(found) - len(feasible),
        "beyond_our_bound": sum(_refutes(draw, ours, index) for index, draw in feasible.items()),
    }


def _gap(objective: float, bound: float | None) -> float:
    """As ours: the difference, over the larger of the two."""
    return 1.0 if bound is None else abs(bound - objective) / (max(bound, objective) or 1)


def _refutes(draw: Record, ours: Record, index: int) -> bool:
    bound = ours["bounds"][index]
    if ours["proven_infeasible"][index] or bound is None:
        return ours["proven_infeasible"][index]
    sign = -1 if plan.GOAL_TASKS[ours["task"]].goal.minimises else 1
    return sign * (draw["objective"] - bound) > (ROUNDING + WORTH_OF_EXCESS * draw["excess"]) * abs(bound)


def _mean(values: list[float]) -> float | None:
    return statistics.fmean(values) if values else None
