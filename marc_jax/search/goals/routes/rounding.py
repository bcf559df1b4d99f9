"""From the shares of fixed owners' options to one route for each subcarrier."""

from jax import Array

from marc_jax.model.rates import ownership
from marc_jax.model.utility import Utility
from marc_jax.search.goals.market import Standing
from marc_jax.search.goals.rounding import draw
from marc_jax.search.goals.routes.market import ManyRoutes


def round_routes(
    market: ManyRoutes, utility: Utility, standing: Standing, seed: Array, is_wanted: Array
) -> Array:
    """`[routes, N]`, true once in each column."""
    routing = market.routing(standing.shares[0])[:, 0]
    return ownership(draw(routing, seed), len(routing))
