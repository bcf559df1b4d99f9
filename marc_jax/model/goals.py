"""What an allocation is judged by. Each goal is a choice of coefficients in one formula."""

import dataclasses
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from marc_jax.model.validation import check_positive, is_traced, known_name


class Formula(NamedTuple):
    """The level that the search raises, for rates R, weights w and the power P of all nodes together:

        (rate_sum Σ wR + rate_product Π R^(w/Σw) + least_rate min R/w + constant) / (offset + per_power P)

    One of the first four is 1 and the others are 0. Programs take these as data, so all goals share one.
    """

    rate_sum: Any = 0.0
    rate_product: Any = 0.0
    least_rate: Any = 0.0
    constant: Any = 0.0
    offset: Any = 1.0
    per_power: Any = 0.0

    def numerator(self, weights: Array, rates: Array) -> Array:
        """For one realisation. Sources of weight 0 do not count."""
        counts = weights > 0
        total, divisor = weights.sum(), jnp.where(counts, weights, 1)
        # The logarithms are of ratios, which keeps their rounding small at any scale.
        largest = jnp.where(counts, rates, 0).max()
        least = jnp.where(counts, rates / divisor, jnp.inf).min()
        is_served = (total > 0) & (least > 0)
        logs = jnp.log(jnp.where(counts & is_served, rates / jnp.where(is_served, largest, 1), 1))
        product = largest * jnp.exp((weights * logs).sum() / jnp.where(is_served, total, 1))
        fair = jnp.where(self.least_rate > 0, least, self.rate_product * product)
        return self.rate_sum * (weights * rates).sum() + jnp.where(is_served, fair, 0) + self.constant

    def level(self, weights: Array, rates: Array, power: Array) -> Array:
        return self.numerator(weights, rates) / (self.offset + self.per_power * power)

    def objective(self, weights: Array, rates: Array, power: Array) -> Array:
        """The level, or the power itself where that is to be least."""
        divisor = jnp.where(self.constant > 0, 1, self.offset + self.per_power * power)
        return jnp.where(self.constant > 0, power, self.numerator(weights, rates) / divisor)


@dataclasses.dataclass(frozen=True)
class Goal:
    name: ClassVar[str]
    #: Whether a lower objective is better.
    minimises: ClassVar[bool] = False

    def formula(self) -> Formula:
        raise NotImplementedError


@dataclasses.dataclass(frozen=True)
class SumRate(Goal):
    """Σ w R."""

    name: ClassVar[str] = "sum-rate"

    def formula(self) -> Formula:
        return Formula(rate_sum=1.0)


@dataclasses.dataclass(frozen=True)
class MaxMin(Goal):
    """The least R / w."""

    name: ClassVar[str] = "max-min"

    def formula(self) -> Formula:
        return Formula(least_rate=1.0)


@dataclasses.dataclass(frozen=True)
class ProportionalFair(Goal):
    """The rates' weighted geometric mean, which has the same optimum as Σ w ln R."""

    name: ClassVar[str] = "proportional-fair"

    def formula(self) -> Formula:
        return Formula(rate_product=1.0)


@dataclasses.dataclass(frozen=True)
class MinPower(Goal):
    """The power of all nodes together, made least."""

    name: ClassVar[str] = "min-power"
    minimises: ClassVar[bool] = True

    def formula(self) -> Formula:
        return Formula(constant=1.0, offset=0.0, per_power=1.0)


@dataclasses.dataclass(frozen=True)
class EnergyEfficiency(Goal):
    """The goal of most rate for the power spent: Σ w R / (`circuit_power` + Σp + Σq).

    Attributes:
        circuit_power: what the network draws besides its transmissions, in the unit of the budgets.
    """

    circuit_power: float
    name: ClassVar[str] = "energy-efficiency"

    def __post_init__(self) -> None:
        value: Any = self.circuit_power
        if getattr(value, "shape", None) == () and not is_traced(value):
            value = value.item()
        check_positive("circuit_power", value)
        object.__setattr__(self, "circuit_power", float(value))

    def formula(self) -> Formula:
        return Formula(rate_sum=1.0, offset=self.circuit_power, per_power=1.0)


GOALS: dict[str, type[Goal]] = {
    goal.name: goal for goal in (SumRate, MaxMin, ProportionalFair, MinPower, EnergyEfficiency)
}


def get_goal(goal: str | Goal, circuit_power: float | None = None) -> Goal:
    """The goal of this name. Files, flags and configs give `circuit_power` beside the name."""
    if isinstance(goal, Goal):
        return goal
    kind = GOALS[known_name("goal", goal, GOALS)]
    if kind is EnergyEfficiency and circuit_power is None:
        raise ValueError(
            "the goal 'energy-efficiency' needs a circuit_power; in Python, "
            "goal=EnergyEfficiency(circuit_power=...)"
        )
    if circuit_power is None:
        return kind()
    if kind is not EnergyEfficiency:
        raise ValueError(f"circuit_power belongs to the goal 'energy-efficiency', not to {kind.name!r}")
    return EnergyEfficiency(circuit_power)
