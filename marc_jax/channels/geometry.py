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


def relay_starts(relays: int, destination: Any, xp: Any) -> Any:
    """Where `relay_position` is 0, `[R, 2]`: along the base of the paper's triangle, for any destination."""
    base = xp.stack([-destination[1], destination[0]]) / PAPER_DESTINATION[0]
    return _middles(relays)[:, None] * base[None]


def relay_starts_in(sector: Sector, relays: int, xp: Any) -> Any:
    """The same along a cell's edge."""
    bearings = sector.angle * _middles(relays)
    return sector.radius * xp.stack([xp.cos(bearings), xp.sin(bearings)], axis=-1)


def _middles(parts: int) -> np.ndarray:
    """Of equal parts of [-1/2, 1/2], from the centre outwards, so that relay 0 moves least."""
    middles = (parts - 1 - 2 * np.arange(parts)) / (2 * parts)
    return middles[np.argsort(np.abs(middles), kind="stable")]


def link_offsets(sources: Any, relays: Any, destination: Any, xp: Any) -> Any:
    """Each link's transmitter less its receiver, in the order of `Model`'s rows."""
    to_relays = (sources[None] - relays[:, None]).reshape(-1, 2)
    return xp.concatenate([sources - destination[None], to_relays, relays - destination[None]])


def squared_length(vectors: Any) -> Any:
    return (vectors * vectors).sum(-1)


def move_last_source(sources: Any, destination: Any, distance: Any, xp: Any) -> Any:
    """`sources`, with the last one at `distance` from the destination in its own direction."""
    direction = sources[-1] - destination
    moved = destination + direction * (distance / xp.sqrt(squared_length(direction)))
    return xp.concatenate([sources[:-1], moved[None]])


def check_apart(sources: np.ndarray, relays: np.ndarray, destination: np.ndarray, scattered: bool) -> None:
    """Refuse two nodes in one place. Relays may share one, and sources scattered at random a centre."""
    nodes = np.vstack([sources, relays, destination])
    gaps = squared_length(nodes[:, None] - nodes[None])
    together = np.triu(gaps <= 1e-18 * gaps.max(), k=1)
    together[len(sources) : -1, len(sources) : -1] = False
    if scattered:
        together[:, : len(sources)] = False
    if together.any():
        first, second = np.argwhere(together)[0]
        relay_names = [f"relay {r}" for r in range(len(relays))] if len(relays) > 1 else ["the relay"]
        names = [*(f"source {k}" for k in range(len(sources))), *relay_names, "the destination"]
        raise ValueError(
            f"{names[first]} and {names[second]} are in the same place, "
            f"({nodes[first, 0]:g}, {nodes[first, 1]:g}); move one of them"
        )
