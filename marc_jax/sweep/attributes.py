"""What results.nc says about each of its variables."""

from marc_jax.model.rates import RATE_UNIT
from marc_jax.sweep.chunks import FLAGS
from marc_jax.sweep.config import SweepConfig, values_of
from marc_jax.sweep.objectives import objective_of

_MEANINGS = {
    "sum_rate": "sum of the sources' rates",
    "objective": "weighted sum of the sources' rates",
    "upper_bound": "what no allocation's objective can exceed",
    "user_rates": "each source's rate",
    "iterations": "iterations of all stages",
    "converged": "whether the method met its stopping rule",
    "feasible": "whether the allocation meets every budget and demand",
    "proven_infeasible": "whether a proof shows that no allocation can",
    "lower_bound": "the least power that any allocation must spend",
}


def variable_attributes(config: SweepConfig, name: str) -> dict[str, str]:
    meaning, goals = _MEANINGS[name], values_of(config, "goal")
    if name in FLAGS:
        return {"long_name": meaning, "dtype": "bool"}  # xarray's convention, since netCDF has no booleans
    if name == "iterations":
        return {"long_name": meaning}
    if name in ("sum_rate", "user_rates"):
        return {"long_name": meaning, "units": RATE_UNIT}
    objectives = {goal: objective_of(config, goal) for goal in goals}
    if name == "objective" and goals != ("sum-rate",):
        meaning = "; ".join(f"{goal}: {objective}" for goal, objective in objectives.items())
    if name == "lower_bound":
        objectives = {"min-power": objective_of(config, "min-power")}
    units = {objective.unit for objective in objectives.values()}
    return {"long_name": meaning, "units": units.pop() if len(units) == 1 else "that of the goal"}
