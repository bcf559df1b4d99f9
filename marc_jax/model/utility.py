"""A goal and its limits for one realisation, in scaled units: all that search and bounds know of them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from marc_jax.model.goals import Formula


def by_kind(per_node: Array, relays: int) -> tuple[Array, Array]:
    """The sources' entries, and the relays'."""
    return per_node[:-relays], per_node[-relays:]


class Utility(NamedTuple):
    """Raise the `formula`'s level, with each rate at least its demand and the power at most `total`.

    Rates are in nats summed over subcarriers. `costs` says how much of the power a unit of each node's own
    scaled power is; the relays come last.
    """

    formula: Formula
    weights: Float[Array, " K"]
    demands: Float[Array, " K"]
    costs: Float[Array, " K+R"]
    total: Float[Array, ""]

    @property
    def relays(self) -> int:
        return self.costs.size - self.weights.size

    @property
    def source_costs(self) -> Float[Array, " K"]:
        return self.costs[: self.weights.size]

    @property
    def linear(self) -> Float[Array, " K"]:
        """What a nat of each source's rate is worth whatever the others have."""
        return self.formula.rate_sum * self.weights

    @property
    def logarithmic(self) -> Float[Array, " K"]:
        """Each source's exponent in the product of the rates."""
        total = self.weights.sum()
        return self.formula.rate_product * self.weights / jnp.where(total > 0, total, 1)

    @property
    def balanced(self) -> Float[Array, " K"]:
        """The rate that each source needs for a unit of the least rate."""
        return self.formula.least_rate * self.weights

    @property
    def is_needy(self) -> Bool[Array, " K"]:
        """The sources without which the level is 0 or a demand is missed."""
        return (self.demands > 0) | ((self.weights > 0) & self.is_fair)

    @property
    def is_fair(self) -> Bool[Array, ""]:
        return self.formula.least_rate + self.formula.rate_product > 0

    @property
    def is_sum(self) -> Bool[Array, ""]:
        """Whether the level is a sum of rates, with no demand on any."""
        return (self.formula.rate_sum > 0) & ~self.is_needy.any()

    def level(self, rates: Array, power: Array) -> Array:
        return self.formula.level(self.weights, rates, power)

    def power_cost(self, level: Array) -> Array:
        """What a unit of power takes from the numerator, at a trial `level`."""
        return jnp.where(self.formula.constant > 0, 1, self.formula.per_power * level)

    def needs(self, level: Array) -> Array:
        """The rate that each source must have at `level`."""
        return jnp.maximum(self.demands, self.balanced * level)

    def closeness(self) -> "Utility":
        """The goal whose level is the least share of a demand that is met."""
        formula = jax.tree.map(jnp.full_like, self.formula, Formula(least_rate=1.0))
        return self._replace(formula=formula, weights=self.demands, demands=jnp.zeros_like(self.demands))
