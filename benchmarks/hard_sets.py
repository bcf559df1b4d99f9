"""Problems as people simulate them, and problems made to be awkward. NumPy only.

`SETS[name](rng, count)` gives the arguments of `Problem`, as float64 values that float32 holds exactly.
"""

from collections.abc import Callable
from functools import partial

import numpy as np

Arguments = dict[str, np.ndarray]


def cell(
    rng: np.random.Generator,
    count: int,
    K: int,
    N: int,
    spacing: float,
    *,
    radius: float = 500.0,
    delay: float = 300e-9,
    fair: bool = False,
    relays: int | None = None,
) -> Arguments:
    """An uplink sector in watts: dropped users, path loss, shadowing and twelve-tap multipath.

    A number of `relays` gives a relay axis, with each relay in the middle of an equal slice of the sector.
    """
    reach = radius * np.sqrt(rng.uniform(0.07**2, 1, (count, K)))
    user = reach * np.exp(1j * rng.uniform(-np.pi / 3, np.pi / 3, (count, K)))
    relay, noise = 0.6 * radius, 10 ** ((-174 + 5 - 30) / 10) * spacing

    def link(distance: np.ndarray, shadowing_db: float, extra_loss_db: float) -> np.ndarray:
        loss = 128.1 + 37.6 * np.log10(np.maximum(distance, 10) / 1000) + extra_loss_db
        loss = loss + shadowing_db * rng.standard_normal(distance.shape)
        delays = rng.exponential(delay, (*distance.shape, 12))
        taps = (rng.standard_normal(delays.shape) + 1j * rng.standard_normal(delays.shape)) / 24**0.5
        # One draw at a time: the phases of a whole batch of full carriers would take gigabytes.
        h = np.empty((*distance.shape, N), complex)
        for draw in range(count):
            phases = np.exp(-2j * np.pi * delays[draw, ..., None] * spacing * np.arange(N))
            h[draw] = np.einsum("...l,...ln->...n", taps[draw], phases)
        return abs(h) ** 2 * 10 ** (-loss / 10)[..., None] / noise

    sites = relay * np.exp(1j * np.pi / 3 * np.linspace(-1, 1, 2 * (relays or 1) + 1)[1::2])
    sd, sr = link(abs(user), 8, 10), link(abs(user[:, None] - sites[:, None]), 8, 10)
    rd, best = link(np.full((count, len(sites)), relay), 4, -5), np.maximum(sd, sr.max(1))
    weights = 1 / np.log2(1 + best.mean(2) * 0.2 * K / N) if fair else np.ones((count, K))
    sr, rd = (sr, rd) if relays else (sr[:, 0], rd[:, 0])
    return _exact_in_float32(
        gain_sd=sd,
        gain_sr=sr,
        gain_rd=rd,
        source_budget=np.full((count, K), 0.2),
        relay_budget=np.ones(rd.shape[:-1]),
        weights=weights,
    )


def paper(
    rng: np.random.Generator,
    count: int,
    K: int,
    N: int,
    *,
    snr_db: float = 0.0,
    shift_db: tuple[float, float, float] = (0, 0, 0),
    repeat: int = 1,
) -> Arguments:
    """The paper's layout. `shift_db` moves the three links' levels; a fade spans `repeat` subcarriers."""
    x, y = 3**0.5 / 2, np.linspace(0.5, -0.5, K)[:, None]
    means = np.hypot(x, y) ** -4, np.hypot(x / 2, y) ** -4, np.array([[(x / 2) ** -4]])

    def link(mean: np.ndarray, shift: float) -> np.ndarray:
        fades = rng.exponential(size=(count, len(mean), N // repeat))
        return np.repeat(fades, repeat, -1) * mean * 10 ** (shift / 10)

    sd, sr, rd = map(link, means, shift_db)
    budget = np.full(count, 10 ** (snr_db / 10) * N / K)
    return _exact_in_float32(
        gain_sd=sd,
        gain_sr=sr,
        gain_rd=rd[:, 0],
        source_budget=budget[:, None] * np.ones(K),
        relay_budget=budget,
        weights=np.ones((count, K)),
    )


def scattered(rng: np.random.Generator, count: int, K: int, N: int) -> Arguments:
    """Levels over twelve decades, links up to six apart, dead subcarriers, unequal budgets and weights."""
    level, spread = 10 ** rng.uniform(-6, 6, (count, 1, 1)), rng.choice([0, 0.5, 1.5, 3], (count, 1, 1))

    def link(rows: int) -> np.ndarray:
        mean = level * 10 ** (spread * rng.uniform(-1, 1, (count, rows, 1)))
        gain = mean * rng.exponential(size=(count, rows, N))
        return gain * (rng.random(gain.shape) > rng.choice([0, 0, 0, 0.3], (count, 1, 1)))

    return _exact_in_float32(
        gain_sd=link(K),
        gain_sr=link(K),
        gain_rd=link(1)[:, 0],
        source_budget=N * 10 ** rng.uniform(-1, 1, (count, K)),
        relay_budget=N * 10 ** rng.uniform(-1, 1, count),
        weights=np.where(rng.random((count, 1)) < 0.5, 1, 10 ** rng.uniform(-1, 1, (count, K))),
    )


def _exact_in_float32(**arguments: np.ndarray) -> Arguments:
    return {name: np.asarray(value, np.float32).astype(float) for name, value in arguments.items()}


SETS: dict[str, Callable[[np.random.Generator, int], Arguments]] = {
    "cell_8": partial(cell, K=8, N=64, spacing=180e3),
    "cell_16": partial(cell, K=16, N=273, spacing=360e3),
    "cell_16_fair": partial(cell, K=16, N=273, spacing=360e3, fair=True),
    "cell_16_wide": partial(cell, K=16, N=273, spacing=360e3, radius=1500.0, delay=1e-6),
    "cell_32": partial(cell, K=32, N=273, spacing=360e3),
    "cell_160": partial(cell, K=160, N=3276, spacing=30e3),
    "cell_160_k16": partial(cell, K=16, N=3276, spacing=30e3),
    "no_direct_link": partial(paper, K=8, N=64, shift_db=(-np.inf, 0, 0)),
    "flat": partial(paper, K=8, N=64, repeat=64),
    "repeated": partial(paper, K=8, N=64, repeat=8),
    "relay_among_sources": partial(paper, K=2, N=56, snr_db=-10, shift_db=(-30, 60, -12)),
    "lopsided": partial(paper, K=2, N=56, shift_db=(-60, 80, -30)),
    "faint": partial(paper, K=2, N=56, shift_db=(-120, -120, -120)),
    "scattered": partial(scattered, K=2, N=4),
}
