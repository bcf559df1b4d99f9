"""Ratios between the measurements: ours to a peer's, and one size to another."""

import statistics
from collections.abc import Iterator
from typing import Any

from benchmarks import goal_comparisons, plan
from benchmarks.hard_sets import SETS

Record = dict[str, Any]


def compare(results: Record) -> dict[str, list[Record]]:
    sets, cases, peers = results["sets"], results["cases"], results["peers"]
    return {
        "set_races": [
            {"set": ours["set"], **_race(ours, peer), **_gaps(ours)}
            for peer in in_order(results["set_peers"])
            if (ours := sets.get(f"{peer['set']}-{peer['protocol']}"))
        ],
        "many_sources": [
            {
                "protocol": many["protocol"],
                "time_ratio": few["per_second"] / many["per_second"],
                **_gaps(many),
            }
            for many in sets.values()
            if many["set"] == plan.MANY_SOURCES
            and (few := sets.get(f"{plan.FEW_SOURCES}-{many['protocol']}"))
        ],
        "races": [
            _race(cases[ours], peers[peer]) for ours, peer in plan.RACES if ours in cases and peer in peers
        ],
        "goal_costs": goal_comparisons.costs(results["goals"]),
        "goal_races": goal_comparisons.races(results["goals"], results["goal_peers"]),
        "waits": list(_waits(results)),
        "scaling": [{"what": what, "value": value} for what, value in _scaling(results)],
    }


def in_order(records: dict[str, Record]) -> list[Record]:
    """Records of the hard sets with the cells first, whichever process measured them."""
    return sorted(records.values(), key=lambda record: list(SETS).index(record["set"]))


def title(case: Record) -> str:
    return f"{case['method']}, {case['protocol']}, K = {case['sources']}, N = {case['subcarriers']}"


def _race(ours: Record, peer: Record) -> Record:
    """Our speed over the peer's, with both rates on the realisations that the peer solved."""
    ratio = ours["per_second"] / peer["per_second"]
    return {
        "ours": title(ours),
        "protocol": ours["protocol"],
        "peer": peer["title"],
        "ratio": ratio,
        "ratio_per_core": ratio * peer["cores"] / ours["cores"],
        "our_rate": statistics.fmean(ours["objectives"][: peer["timed"]]),
        "peer_rate": peer["rate"],
    }


def _waits(results: Record) -> Iterator[Record]:
    """IPOPT's time is its mean for one realisation, times as many as we solved."""
    peers = {
        "paper": results["peers"].get("ipopt"),
        plan.FIRST_SET: results["set_peers"].get(f"{plan.FIRST_SET}-ipopt"),
    }
    for name, peer in peers.items():
        first, second = (results["first_calls"].get(f"{name}, {nth} process") for nth in ("first", "second"))
        if first and second:
            ipopt = first["count"] / peer["per_second"] if peer else None
            yield {"problems": name, **first, "second_process": second["seconds"], "ipopt": ipopt}


def _gaps(case: Record) -> Record:
    return {field: case[field] for field in ("gap", "worst_gap", "converged")}


def _scaling(results: Record) -> Iterator[tuple[str, float]]:
    cases = results["cases"]
    for method in ("separate", "dual"):
        af, cf = cases.get(f"{method}-af"), cases.get(f"{method}-cf")
        if af and cf:
            yield f"{method}: time for cf / af", cf["seconds"] / af["seconds"]
    for name, case in cases.items():
        batches = case["batches"]
        pairs = {"batch": (batches[str(case["batch"])], batches.get(str(10 * case["batch"])))}
        for size in "NK":
            if larger := cases.get(f"{name}-10{size}"):
                batch = str(larger["batch"])
                pairs[size] = (batches.get(batch), larger["batches"][batch])
        for size, (before, after) in pairs.items():
            for label, field in (("time", "seconds"), ("memory", "working_bytes")):
                if before and after and after[field]:
                    what = f"{case['method']}, {case['protocol']}: growth in {label} for ten times {size}"
                    yield what, after[field] / before[field]
    compiled = [case for case in (*cases.values(), *results["sets"].values()) if case["compile_seconds"]]
    for method in dict.fromkeys(case["method"] for case in compiled):
        if method not in ("greedy", "hungarian"):
            slowest = max(case["compile_seconds"] for case in compiled if case["method"] == method)
            yield f"{method}: longest compilation, s", slowest
    if command := results["commands"].get("command"):
        yield "second `marc-jax solve`, s", command["second_seconds"]
