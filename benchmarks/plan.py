"""What `make bench` measures."""

from typing import NamedTuple

import jax
import numpy as np

import marc_jax as mj
from benchmarks.hard_sets import SETS, Arguments
from marc_jax.model.goals import EnergyEfficiency, Goal, MaxMin, MinPower, ProportionalFair, SumRate

SEED = 0


class Sizes(NamedTuple):
    """`small_batch` is for the tenfold N and K, and `exact_subcarriers` for the mixed-integer peer.

    The hard sets' batches are divided by `shrink`. The last three fields are for the goals alone.
    """

    subcarriers: int
    exact_subcarriers: int
    batch: int
    small_batch: int
    seconds: float
    shrink: int = 1
    goal_dtype: str = "float32"
    scip_draws: int = 2
    scip_seconds: float = 5.0

    @property
    def first_results(self) -> int:
        return 1000 // self.shrink


FULL = Sizes(subcarriers=256, exact_subcarriers=64, batch=2048, small_batch=512, seconds=1.5)
QUICK = Sizes(subcarriers=32, exact_subcarriers=8, batch=128, small_batch=96, seconds=0.1, shrink=16)
QUICK = QUICK._replace(scip_draws=1, scip_seconds=0.5)


class Case(NamedTuple):
    """One of our methods at one size, timed at each of `batches`. Power methods get greedy's owners."""

    method: str
    protocol: str
    sources: int
    subcarriers: int
    batches: tuple[int, ...]


class Peer(NamedTuple):
    """A module of `benchmarks.peers`, which needs `library`. Its settings are tried on `pilot` draws."""

    title: str
    library: str
    protocol: str
    pilot: int


class Group(NamedTuple):
    """Hard sets of one shape and batch, which share a process and so a compilation."""

    sets: tuple[str, ...]
    batch: int
    protocols: tuple[str, ...] = ("af", "ndf")
    peers: tuple[str, ...] = ("ipopt", "clarabel", "moreau")


class GoalTask(NamedTuple):
    """A goal, with every source's demand at `demand_share` of that draw's max-min rate."""

    goal: Goal
    demand_share: float = 0.0


class Network(NamedTuple):
    """A cell under `MIXTURE`, in blocks of `BLOCK_SIZE`."""

    sources: int
    subcarriers: int
    relays: int


PEERS = {
    "ipopt": Peer("IPOPT", "casadi", "af", 4),
    "slsqp": Peer("SLSQP", "scipy", "af", 1),
    "clarabel": Peer("Clarabel", "clarabel", "ndf", 16),
    "moreau": Peer("Moreau", "moreau", "ndf", 8),
    "scip": Peer("SCIP", "pyscipopt", "ndf", 2),
    "assignment": Peer("SciPy for each split", "scipy", "af", 1),
}

#: The wait for the first results is timed on this set and on the paper's scenario.
FIRST_SET = "cell_16"
#: A full carrier with many sources, and the same with few.
MANY_SOURCES, FEW_SOURCES = "cell_160", "cell_160_k16"
#: The hard sets of a plain run, in the report's order.
HARD_SETS = (
    *("cell_8", "cell_16", "cell_16_fair", "cell_32"),
    *("no_direct_link", "flat", "repeated", "relay_among_sources"),
    *(MANY_SOURCES, FEW_SOURCES),
)
GROUPS = (
    Group(("cell_8", "no_direct_link", "flat", "repeated"), 128),
    Group(("cell_16", "cell_16_fair", "cell_16_wide"), 64),
    Group(("cell_32",), 32),
    Group(("relay_among_sources",), 256),
    Group((MANY_SOURCES,), 8, ("af",), ()),
    Group((FEW_SOURCES,), 8, ("af",), ()),
)

GOAL_SETS = ("cell_8", "cell_16")
GOAL_PROTOCOLS, GOAL_PEER_PROTOCOL = ("af", "adf"), "adf"
#: In the order measured: the plain sum rate is first, and the demands follow max-min.
GOAL_TASKS = {
    "sum-rate": GoalTask(SumRate()),
    "proportional-fair": GoalTask(ProportionalFair()),
    "energy-efficiency": GoalTask(EnergyEfficiency(circuit_power=1.0)),
    "max-min": GoalTask(MaxMin()),
    "sum-rate with demands": GoalTask(SumRate(), 0.5),
    "min-power with demands": GoalTask(MinPower(), 0.5),
}

MIXTURE, BLOCK_SIZE, CARRIER_SPACING, NETWORK_BATCH = "adf+cf+two-slot", 12, 30e3, 16

#: Our case and its peer, on the paper's scenario.
RACES = (
    ("separate-af", "ipopt"),
    ("greedy+separate-af", "ipopt"),
    ("dual-af", "ipopt"),
    ("separate-af", "slsqp"),
    ("joint-ndf", "clarabel"),
    ("dual-ndf", "clarabel"),
    ("dual-ndf", "moreau"),
    ("dual-ndf-small", "scip"),
    ("hungarian-af", "assignment"),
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


def networks(sizes: Sizes) -> list[Network]:
    """A full carrier with more and more relays, and a quarter of it."""
    full = 3276 // sizes.shrink
    return [Network(16, full, 1), Network(16, full, 3), Network(16, full, 6), Network(16, full // 4, 3)]


def peer_sizes(sizes: Sizes) -> dict[str, tuple[int, int]]:
    """N, and how many draws of the paper's scenario each peer solves."""
    n, count = sizes.subcarriers, sizes.batch // 32
    few = {"slsqp": (n, 3), "scip": (sizes.exact_subcarriers, 8), "assignment": (n, 4)}
    return dict.fromkeys(PEERS, (n, count)) | few


def groups(sizes: Sizes, names: list[str]) -> list[Group]:
    """The groups, cut down to the sets in `names`."""
    return [
        group._replace(sets=sets, batch=max(group.batch // sizes.shrink, 2))
        for group in GROUPS
        if (sets := tuple(name for name in group.sets if name in names))
    ]


def goal_batch(name: str, sizes: Sizes) -> int:
    (group,) = groups(sizes, [name])
    return group.batch


def paper_problem(sources: int, subcarriers: int, count: int) -> mj.Problem:
    """Seeded draws of the paper's scenario, in float32 on the host."""
    with jax.default_device(jax.devices("cpu")[0]):
        problem = mj.Scenario(sources=sources, subcarriers=subcarriers).sample(jax.random.key(SEED), count)
        return jax.tree.map(np.asarray, problem)


def hard_problem(name: str, count: int) -> mj.Problem:
    """Seeded draws of a hard set, in float32 on the host."""
    return single_precision(SETS[name](np.random.default_rng(SEED), count))


def single_precision(arguments: Arguments, block_size: int = 1) -> mj.Problem:
    fields = {field: array.astype(np.float32) for field, array in arguments.items()}
    return mj.Problem(**fields, block_size=block_size)


def greedy_owners(problem: mj.Problem, protocol: str) -> np.ndarray:
    with jax.default_device(jax.devices("cpu")[0]):
        return np.asarray(mj.assign_carriers(problem, protocol, "greedy"))
