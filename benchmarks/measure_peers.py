"""Tunes a peer on the problems at hand, and times it."""

import importlib
from typing import Any

import numpy as np

import marc_jax as mj
from benchmarks.peers.base import Answer, instances
from benchmarks.plan import PEERS, Group, greedy_owners, hard_problem, paper_problem

Record = dict[str, Any]

#: A peer runs with its fastest settings whose mean rate is within this of its best settings'.
PEER_ACCURACY = 1e-4
#: A pilot is short and its times are noisy, so this many settings go on to solve every draw.
FINALISTS = 2


def on_sets(name: str, group: Group) -> dict[str, Record]:
    return {
        f"{set_name}-{name}": {"set": set_name, **measure(name, hard_problem(set_name, group.batch))}
        for set_name in group.sets
    }


def on_paper(name: str, subcarriers: int, count: int) -> Record:
    return measure(name, paper_problem(2, subcarriers, count))


def measure(name: str, problem: mj.Problem) -> Record:
    peer, module = PEERS[name], importlib.import_module(f"benchmarks.peers.{name}")
    given = instances(problem, greedy_owners(problem, peer.protocol))

    def trial(settings: Record, count: int) -> Record:
        return {"settings": settings, **_summary(module.solve(given[:count], settings))}

    # The first call loads libraries.
    trial(module.SETTINGS[-1], 1)
    trials = [trial(settings, peer.pilot) for settings in module.SETTINGS]
    finals = [trial(one["settings"], len(given)) for one in accurate_by_speed(trials)[:FINALISTS]]
    size = {"subcarriers": problem.subcarriers, "timed": len(given)}
    return {**peer._asdict(), **size, **accurate_by_speed(finals)[0], "trials": trials, "finals": finals}


def accurate_by_speed(trials: list[Record]) -> list[Record]:
    least_rate = (1 - PEER_ACCURACY) * np.nanmax([trial["rate"] for trial in trials])
    accurate = [trial for trial in trials if trial["rate"] >= least_rate]
    return sorted(accurate, key=lambda trial: -trial["per_second"])


def _summary(answers: list[Answer]) -> dict[str, float]:
    rates, seconds, finished, cores = np.array(answers, float).T
    return {
        "rate": rates.mean(),
        "per_second": 1 / seconds.mean(),
        "finished": finished.mean(),
        "cores": np.average(cores, weights=seconds),
    }
