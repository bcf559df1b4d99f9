"""What a careless search might hand to a bound."""

import jax
import numpy as np

from marc_jax.bound.bids import all_sources
from marc_jax.model.protocols import get_protocol
from marc_jax.model.scaling import objective_unit, scale
from marc_jax.search.guess import first_prices
from tests.support import reference


def tiled_reference(name, dtype, copies=200):
    """The reference problems with every assignment tried, scaled and repeated, and their best objectives."""
    problem, data = reference("k2_n4", dtype)
    best = data[f"best_{name}"] / objective_unit(reference("k2_n4")[0])
    return jax.tree.map(lambda leaf: np.repeat(leaf, copies, 0), (scale(problem), best))


def guessed_prices(name, problem):
    """Prices near enough to the best that a fault in a bound would take it below the optimum."""
    guess = jax.vmap(lambda one: first_prices(get_protocol(name), all_sources(one, None, None)))
    return np.asarray(jax.jit(guess)(problem))


def least_prices(problem):
    """In float32. A bound raises lower prices, so a comparison with float64 must start from these."""
    single = jax.tree.map(lambda leaf: leaf.astype(np.float32), problem)
    return np.asarray(jax.vmap(lambda one: all_sources(one, None, None).least_prices)(single))


def spoilt(values, rng, share=0.3):
    """`values` with this share of them negated, scaled by many decades, or not finite."""
    factors = np.array([0, -1, -0.01, -100, 1e-38, 1e-30, 1e-20, 1e-10, 1e10, 1e30, np.inf, -np.inf, np.nan])
    factor = np.where(rng.random(values.shape) < share, rng.choice(factors, values.shape), 1)
    with np.errstate(all="ignore"):
        return (values * factor).astype(values.dtype)
