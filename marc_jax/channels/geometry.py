"""Where the nodes stand. `xp` is NumPy, or `jax.numpy` for positions that are being traced."""

import math
from typing import Any, NamedTuple

import numpy as np

PAPER_DESTINATION = (math.sqrt(3) / 2, 0.0)


class Sector(NamedTuple):
    """Part of a ring around the origin, symmetric about the positive x axis. `angle` is in radians."""

    inner_radius: Any
    radius: Any
    angle: Any


def check_sector(sector: Sector, min_distance: float) -> None:
    if sector.inner_radius > sector.radius:
        raise ValueError(
            f"cell_inner_radius_m ({sector.inner_radius:g}) is larger than cell_radius_m ({sector.radius:g})"
        )
    if min_distance >= sector.radius:
        raise ValueError(
            f"min_distance ({min_distance:g}) must be less than cell_radius_m ({sector.radius:g}); "
            "both are in metres"
        )


def paper_sources(sources: int) -> np.ndarray:
    """At x = 0, evenly from y = 0.5 down to -0.5; a single source stands at the origin."""
    heights = np.linspace(0.5, -0.5, sources) if sources > 1 else np.zeros(1)
    return np.stack([np.zeros(sources), heights], axis=-1)


def squared_length(vectors: Any) -> Any:
    return (vectors * vectors).sum(-1)


def move_last_source(sources: Any, destination: Any, distance: Any, xp: Any) -> Any:
    """`sources`, with the last one at `distance` from the destination in its own direction."""
    direction = sources[-1] - destination
    moved = destination + direction * (distance / xp.sqrt(squared_length(direction)))
    return xp.concatenate([sources[:-1], moved[None]])


def check_apart(sources: np.ndarray, relay: np.ndarray, destination: np.ndarray, scattered: bool) -> None:
    """Refuse two nodes in one place. Sources that are scattered at random may share a centre."""
    nodes = np.vstack([sources, relay, destination])
    gaps = squared_length(nodes[:, None] - nodes[None])
    together = np.triu(gaps <= 1e-18 * gaps.max(), k=1)
    if scattered:
        together[:, : len(sources)] = False
    if together.any():
        first, second = np.argwhere(together)[0]
        names = [f"source {k}" for k in range(len(sources))] + ["the relay", "the destination"]
        raise ValueError(
            f"{names[first]} and {names[second]} are in the same place, "
            f"({nodes[first, 0]:g}, {nodes[first, 1]:g}); move one of them"
        )
