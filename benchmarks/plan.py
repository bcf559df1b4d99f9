"""What `make bench` measures, and the targets that it is held to."""

from typing import NamedTuple

import jax
import numpy as np

import marc_jax as mj

SEED = 0
MAX_CF_OVER_AF = 3
MAX_TENFOLD_GROWTH = 13
MAX_COMPILE_SECONDS = 10
MAX_SECOND_COMMAND_SECONDS = 3


class Sizes(NamedTuple):
    """`small_batch` is for the tenfold N and K, and `exact_subcarriers` for the mixed-integer peer."""

    subcarriers: int
    exact_subcarriers: int
    batch: int
    small_batch: int
    seconds: float


FULL = Sizes(subcarriers=256, exact_subcarriers=64, batch=2048, small_batch=512, seconds=1.5)
QUICK = Sizes(subcarriers=32, exact_subcarriers=8, batch=128, small_batch=96, seconds=0.1)


class Case(NamedTuple):
    """One of our methods at one size, timed at each of `batches`. Power methods get greedy's owners."""

    method: str
    protocol: str
    sources: int
    subcarriers: int
    batches: tuple[int, ...]


class Peer(NamedTuple):
    """A module of `benchmarks.peers`, with settings chosen on `pilot` realisations, then run on `timed`."""

    title: str
    protocol: str
    subcarriers: int
    pilot: int
    timed: int


#: Our case, the peer, and the least ratio of realisations a second; None where it is only reported.
RACES = (
    ("separate-af", "ipopt", 200),
    ("greedy+separate-af", "ipopt", 100),
    ("dual-af", "ipopt", 30),
    ("separate-af", "slsqp", None),
    ("joint-ndf", "clarabel", 100),
    ("dual-ndf", "clarabel", 40),
    ("dual-ndf-small", "scip", 1000),
    ("hungarian-af", "assignment", 100),
)


def cases(sizes: Sizes) -> dict[str, Case]:
    n, batch, small = sizes.subcarriers, sizes.batch, sizes.small_batch
    scaled = (batch, 1, 10 * batch)
    plan = {
        "separate-af": Case("separate", "af", 2, n, (*scaled, small)),
        "separate-cf": Case("separate", "cf", 2, n, (batch,)),
        "greedy-af": Case("greedy", "af", 2, n, (batch, 1)),
        "hungarian-af": Case("hungarian", "af", 2, n, (batch, 1)),
        "greedy+separate-af": Case("greedy+separate", "af", 2, n, scaled),
        "joint-ndf": Case("joint", "ndf", 2, n, scaled),
        "dual-af": Case("dual", "af", 2, n, (*scaled, small)),
        "dual-cf": Case("dual", "cf", 2, n, (batch,)),
        "dual-ndf": Case("dual", "ndf", 2, n, (batch, 1)),
        "dual-ndf-small": Case("dual", "ndf", 2, sizes.exact_subcarriers, (batch,)),
        "gradient-af": Case("gradient", "af", 2, n, (small, 1)),
        "exhaustive-af": Case("exhaustive", "af", 2, 4, (small,)),
    }
    for method in ("separate", "dual"):
        plan[f"{method}-af-10N"] = Case(method, "af", 2, 10 * n, (small,))
        plan[f"{method}-af-10K"] = Case(method, "af", 20, n, (small,))
    return plan


def peers(sizes: Sizes) -> dict[str, Peer]:
    n, count = sizes.subcarriers, sizes.batch // 32
    return {
        "ipopt": Peer("IPOPT", "af", n, 4, count),
        "slsqp": Peer("SLSQP", "af", n, 1, 3),
        "clarabel": Peer("Clarabel", "ndf", n, min(16, count), count),
        "scip": Peer("SCIP", "ndf", sizes.exact_subcarriers, 2, 8),
        "assignment": Peer("SciPy for each split", "af", n, 1, 4),
    }


def problems(protocol: str, sources: int, subcarriers: int, count: int) -> tuple[mj.Problem, np.ndarray]:
    """The paper's scenario in float32 on the host, and greedy's owners. The draws are seeded."""
    with jax.default_device(jax.devices("cpu")[0]):
        problem = mj.Scenario(sources=sources, subcarriers=subcarriers).sample(jax.random.key(SEED), count)
        problem = jax.tree.map(np.asarray, problem)
        return problem, np.asarray(mj.assign_carriers(problem, protocol, "greedy"))
